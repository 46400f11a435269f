/* The Stockholm filter by hand: the cost of the arithmetic alone.
   It draws counts as epijax does, by sums for small means and an expansion for the rest. It checks
   nothing, and the compiler may use fast maths and the C library's vector functions. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#define GOLDEN 0x9E3779B97F4A7C15u
#define SIZE 2500000.0
#define EACH(i) _Pragma("omp simd") for (int i = 0; i < n; i++)

static inline uint64_t mix(uint64_t x) {
  x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9u;
  x = (x ^ x >> 27) * 0x94D049BB133111EBu;
  return x ^ x >> 31;
}

static inline double uniform(uint64_t bits) { return ((int64_t)(bits >> 12) + 0.5) * 0x1p-52; }

static inline float normal(uint64_t bits) {
  float u = ((int32_t)(bits >> 33) + 0.5f) * 0x1p-31f;
  return sqrtf(-2 * logf(u)) * sinf((int32_t)bits * 0x1p-32f * (float)M_PI);
}

/* For probabilities up to a half. */
static void binomials(int n, uint64_t start, const double *trials, const double *p, double *out) {
  int small = 0;
#pragma omp simd reduction(| : small)
  for (int i = 0; i < n; i++) {
    double mean = trials[i] * p[i];
    float w = normal(mix(start + i * GOLDEN)), a = p[i], pq = a * (1 - a), skew = 1 - 2 * a;
    float sd = sqrtf((float)mean * (1 - a)) + 1e-9f, square = w * w;
    float second = w * (14 * pq - 2 - (1 + 2 * pq) * square) / 72;
    float third = skew * (2 + pq) * ((3 * square + 7) * square - 16) / 1620;
    float shift = (1 + a) / 3 + skew * square / 6 + (second * sd + third) / (sd * sd);
    out[i] = fmin(fmax(floor(mean + (sd * w + shift)), 0), trials[i]);
    small |= mean < 12;
  }
  if (!small) return;
  EACH(i) {
    double u = uniform(mix(start + i * GOLDEN)), odds = p[i] / (1 - p[i]), count = 0;
    double term = exp(trials[i] * log(1 - p[i]));
#pragma GCC unroll 32
    for (int k = 0; k < 32; k++) {
      u -= term;
      count += u > 0;
      term *= (trials[i] - k) * odds / (k + 1);
    }
    out[i] = trials[i] * p[i] < 12 ? count : out[i];
  }
}

static inline double log_factorial(double x) { return (x + 0.5) * log(x + 1) - x + 1 / (12 * x + 12); }

double log_likelihood(const double *counts, int days, int n, uint64_t seed) {
  double *memory = malloc(15 * n * sizeof(double)), *now = memory, *next = now + 4 * n, total = 0;
  double *moved = next + 4 * n, *p = moved + 3 * n, *w = p + n, *onset = w + n, *recovery = onset + n;
  int *parents = malloc((n + 1) * sizeof(int));
  const double first[] = {6000, 5000, 1000};
  EACH(i) w[i] = SIZE, onset[i] = 1 / 5.1, recovery[i] = 1 / 5.0;
  for (int k = 0; k < 3; k++) {
    EACH(i) p[i] = first[k] / SIZE;
    binomials(n, seed = mix(seed + GOLDEN), w, p, now + k * n);
  }
  seed = mix(seed);
  EACH(i) now[i] = SIZE - now[i], now[3 * n + i] = normal(mix(seed + i * GOLDEN));

  for (int day = 0; day < days; day++) {
    double *S = now, *E = S + n, *I = E + n, *z = I + n, y = counts[day], top = -1e300, sum = 0;
    if (day) {
      EACH(i) p[i] = fmin(1 - exp(-0.3 / SIZE * exp(z[i]) * I[i]), 0.5);
      const double *chances[] = {p, onset, recovery};
      for (int k = 0; k < 3; k++) binomials(n, seed = mix(seed), now + k * n, chances[k], moved + k * n);
      seed = mix(seed);
      EACH(i) {
        S[i] -= moved[i];
        E[i] += moved[i] - moved[n + i];
        I[i] += moved[n + i] - moved[2 * n + i];
        z[i] += 0.1 * normal(mix(seed + i * GOLDEN));
      }
    }
#pragma omp simd reduction(max : top)
    for (int i = 0; i < n; i++) {
      double rest = fmax(I[i] - y, 0);
      double fit = log_factorial(I[i]) - log_factorial(rest) + rest * log(0.999);
      w[i] = I[i] < y ? -1e300 : fit;
      top = fmax(top, w[i]);
    }
    EACH(i) w[i] = exp(fmax(w[i] - top, -700));
    for (int i = 0; i < n; i++) w[i] = sum += w[i];
    total += top + log(sum / n) + y * log(0.001) - lgamma(y + 1);

    double shift = uniform(seed = mix(seed));
    EACH(i) parents[i] = 0;
    for (int i = 0; i < n - 1; i++) parents[(int)(w[i] * (n / sum) + shift)] = i + 1;
    for (int i = 0, parent = 0; i < n; i++) {
      parent = parents[i] > parent ? parents[i] : parent;
      for (int k = 0; k < 4; k++) next[k * n + i] = now[k * n + parent];
    }
    now = next, next = S;
  }
  free(memory), free(parents);
  return total;
}
