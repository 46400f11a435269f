functions {
  vector field(real t, vector y, real beta, real gamma) {
    real infections = beta * y[1] * y[2] / 763;
    return [-infections, infections - gamma * y[2], gamma * y[2]]';
  }
}
data {
  int T;
  array[T] real times;
  array[T] int in_bed;
}
parameters {
  real<lower=0> beta;
  real<lower=0> gamma;
  real<lower=0> dispersion;
}
model {
  array[T] vector[3] y = ode_rk45_tol(field, [762, 1, 0]', -1, times, 1e-6, 1e-8, 1000, beta, gamma);
  beta ~ normal(2, 1);
  gamma ~ normal(0.4, 0.5);
  dispersion ~ exponential(5);
  in_bed ~ neg_binomial_2(y[ : , 2], inv(dispersion));
}
