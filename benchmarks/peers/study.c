/* The SIR study's log-likelihood by hand: the cost of the arithmetic alone.
   Dormand and Prince's 5(4) pair with its dense output, at the tolerances that epijax uses. */
#include <math.h>

static inline void field(const double *p, const double *y, double *k) {
  double infections = p[0] * y[0] * y[1];
  k[0] = p[2] * (1000 - y[0]) - infections;
  k[1] = infections - (p[1] + p[2]) * y[1];
  k[2] = p[1] * y[1] - p[2] * y[2];
}

/* a is 7 x 7 (its last row holds the solution's weights), e has 7 entries and dense is 7 x 4. */
static double log_likelihood(const double *p, const double *a, const double *e, const double *dense,
                             const double *times, const double *infected, int count) {
  double y[3] = {900, 100, 0}, next[3], k[7][3], t = times[0], total = 0;
  double h = (times[count - 1] - t) / 200;
  int row = 0;
  field(p, y, k[0]);
  while (row < count) {
    for (int s = 1; s < 7; s++) {
      for (int i = 0; i < 3; i++) {
        double sum = 0;
        for (int j = 0; j < s; j++) sum += a[7 * s + j] * k[j][i];
        next[i] = y[i] + h * sum;
      }
      field(p, next, k[s]);
    }
    double error = 0;
    for (int i = 0; i < 3; i++) {
      double sum = 0;
      for (int j = 0; j < 7; j++) sum += e[j] * k[j][i];
      sum *= h / (1e-8 + 1e-6 * fmax(fabs(y[i]), fabs(next[i])));
      error += sum * sum / 3;
    }
    if (error <= 1) {
      for (; row < count && times[row] < t + h; row++) {
        double x = (times[row] - t) / h, sum = 0;
        for (int j = 0; j < 7; j++) {
          const double *d = dense + 4 * j;
          sum += k[j][1] * x * (d[0] + x * (d[1] + x * (d[2] + x * d[3])));
        }
        double z = (infected[row] - y[1] - h * sum) / 50;
        total -= z * z / 2 + log(50 * sqrt(2 * M_PI));
      }
      t += h;
      for (int i = 0; i < 3; i++) y[i] = next[i], k[0][i] = k[6][i];
    }
    h *= fmin(10, fmax(0.2, 0.9 * pow(error, -0.1)));
  }
  return total;
}

void many(const double *points, int n, const double *a, const double *e, const double *dense,
          const double *times, const double *infected, int count, double *out) {
  for (int i = 0; i < n; i++)
    out[i] = log_likelihood(points + 3 * i, a, e, dense, times, infected, count);
}
