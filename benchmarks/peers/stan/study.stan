// The SIR study. With K = 4, beta is the product of the first two parameters.
functions {
  vector field(real t, vector y, real beta, real r, real delta) {
    real infections = beta * y[1] * y[2];
    return [delta * (1000 - y[1]) - infections, infections - (r + delta) * y[2],
            r * y[2] - delta * y[3]]';
  }
}
data {
  int T;
  int K;
  array[T] real times;
  vector[T] infected;
}
parameters {
  vector[K] theta;
}
model {
  real beta = K == 4 ? theta[1] * theta[2] : theta[1];
  array[T - 1] vector[3] y = ode_rk45_tol(field, [900, 100, 0]', times[1], times[2 : T], 1e-6, 1e-8,
                                          1000, beta, theta[K - 1], theta[K]);
  theta ~ std_normal();
  infected[2 : T] ~ normal(y[ : , 2], 50);
}
