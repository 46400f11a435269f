functions {
  vector field(real t, vector y, real alpha, real beta, real gamma, real delta) {
    return [(alpha - beta * y[2]) * y[1], (delta * y[1] - gamma) * y[2]]';
  }
}
data {
  int T;
  array[T] real times;
  vector[T] hare;
  vector[T] lynx;
}
parameters {
  real<lower=0> alpha, beta, gamma, delta, hare_0, lynx_0, hare_sigma, lynx_sigma;
}
model {
  array[T - 1] vector[2] y = ode_rk45_tol(field, [hare_0, lynx_0]', times[1], times[2 : T], 1e-6,
                                          1e-8, 1000, alpha, beta, gamma, delta);
  [alpha, gamma] ~ normal(1, 0.5);
  [beta, delta] ~ normal(0.05, 0.05);
  [hare_0, lynx_0] ~ lognormal(log(10), 1);
  [hare_sigma, lynx_sigma] ~ lognormal(-1, 1);
  hare ~ lognormal(log(append_row(hare_0, to_vector(y[ : , 1]))), hare_sigma);
  lynx ~ lognormal(log(append_row(lynx_0, to_vector(y[ : , 2]))), lynx_sigma);
}
