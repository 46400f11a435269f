// SEIR in three age groups. The state holds S, E, I and the total of onsets; N is constant.
functions {
  vector field(real t, vector y, vector beta, data matrix weights) {
    vector[3] infections = beta .* (weights * y[7 : 9]) .* y[1 : 3];
    vector[3] onsets = y[4 : 6] / 3;
    return append_row(append_row(-infections, infections - onsets),
                      append_row(onsets - y[7 : 9] / 4, onsets));
  }
}
data {
  int T;
  array[T] real times;
  array[T, 3] int cases;
  matrix[3, 3] contacts;
  vector[3] population;
}
transformed data {
  matrix[3, 3] weights = diag_post_multiply(contacts, inv(population));
}
parameters {
  real<lower=0> typical;
  vector<lower=0>[3] beta;
  real<lower=0> seed;
  real<lower=0, upper=1> share;
  real<lower=0> dispersion;
}
model {
  vector[12] start = rep_vector(0, 12);
  start[1 : 3] = population - seed;
  start[7 : 9] = rep_vector(seed, 3);
  array[T] vector[12] y = ode_rk45_tol(field, start, -1, times, 1e-6, 1e-8, 1000, beta, weights);
  vector[3 * T] onsets;
  for (row in 1 : T) {
    onsets[3 * row - 2 : 3 * row] = row == 1 ? y[1, 10 : 12] : y[row, 10 : 12] - y[row - 1, 10 : 12];
  }
  typical ~ lognormal(log(0.05), 0.5);
  beta ~ lognormal(log(typical), 0.5);
  seed ~ lognormal(log(300), 1);
  share ~ beta(2, 8);
  dispersion ~ exponential(10);
  to_array_1d(cases) ~ neg_binomial_2(share * onsets, inv(dispersion));
}
