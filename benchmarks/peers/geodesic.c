/* The elastic geodesic by hand: derived blocks, block elimination without pivoting, Algorithm 2.
   It knows everything about its problem, and so marks the limit for a general solver. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

typedef struct { double v[3]; } Point;
typedef struct { double v[2]; } Pair;
typedef struct { double basis[2][3], inverse[2][2], upper[2][2]; } Node;

static inline double dot(const double *a, const double *b) {
  return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

/* F(y) at node i, as a vector of R^3. */
static inline void covector(const Point *y, long i, double h, double strength, double *f) {
  const double *p = y[i].v, s = h * strength * p[2] / (p[0] * p[0] + p[1] * p[1]);
  for (int k = 0; k < 3; k++) f[k] = (2 * p[k] - y[i - 1].v[k] - y[i + 1].v[k]) * (1 / h);
  f[0] -= s * p[1];
  f[1] += s * p[0];
}

static inline void tangent_basis(const double *p, double basis[2][3]) {
  const double s = copysign(1, p[2]), k = 1 / (1 + s * p[2]), w[3] = {p[0], p[1], p[2] + s};
  for (int a = 0; a < 2; a++)
    for (int j = 0; j < 3; j++) basis[a][j] = (a == j) - k * p[a] * w[j];
}

/* Assemble and factor in one sweep. The lower block is the transpose of the upper one before it. */
static void factor(const Point *y, long n, double h, double strength, Node *m, Pair *rhs) {
  for (long i = 1; i <= n + 1; i++) tangent_basis(y[i].v, m[i].basis);
  for (long i = 1; i <= n; i++) {
    const double *p = y[i].v, r = 1 / (p[0] * p[0] + p[1] * p[1]), turn[3] = {-p[1], p[0], 0};
    double f[3], d[2][2];
    covector(y, i, h, strength, f);
    for (int a = 0; a < 2; a++) {
      const double *e = m[i].basis[a];
      rhs[i].v[a] = dot(f, e);
      for (int b = 0; b < 2; b++) {
        const double *v = m[i].basis[b];
        const double slope = r * (v[2] - 2 * r * p[2] * (p[0] * v[0] + p[1] * v[1]));
        d[a][b] = h * strength * (slope * dot(turn, e) + r * p[2] * (v[0] * e[1] - v[1] * e[0]));
        m[i].upper[a][b] = -dot(e, m[i + 1].basis[b]) * (1 / h);
      }
      d[a][a] += 2 / h - dot(f, p);
    }
    if (i > 1) {
      const Node *q = m + i - 1;
      for (int a = 0; a < 2; a++)
        for (int k = 0; k < 2; k++) {
          const double l = q->upper[0][a] * q->inverse[0][k] + q->upper[1][a] * q->inverse[1][k];
          for (int b = 0; b < 2; b++) d[a][b] -= l * q->upper[k][b];
        }
    }
    const double s = 1 / (d[0][0] * d[1][1] - d[0][1] * d[1][0]);
    const double inverse[2][2] = {{s * d[1][1], -s * d[0][1]}, {-s * d[1][0], s * d[0][0]}};
    memcpy(m[i].inverse, inverse, sizeof inverse);
  }
}

static inline Pair times(const double a[2][2], Pair x) {
  return (Pair){{a[0][0] * x.v[0] + a[0][1] * x.v[1], a[1][0] * x.v[0] + a[1][1] * x.v[1]}};
}

/* x = -A^-1 rhs. Returns the largest nodal norm. */
static double substitute(const Node *m, long n, const Pair *rhs, Pair *x) {
  Pair z = {{0, 0}};
  for (long i = 1; i <= n; i++) {
    Pair t = {{-rhs[i].v[0], -rhs[i].v[1]}};
    for (int a = 0; i > 1 && a < 2; a++)
      t.v[a] -= m[i - 1].upper[0][a] * z.v[0] + m[i - 1].upper[1][a] * z.v[1];
    x[i] = z = times(m[i].inverse, t);
  }
  double largest = 0;
  z = (Pair){{0, 0}};
  for (long i = n; i >= 1; i--) {
    const Pair t = times(m[i].inverse, times(m[i].upper, z));
    x[i] = z = (Pair){{x[i].v[0] - t.v[0], x[i].v[1] - t.v[1]}};
    const double square = z.v[0] * z.v[0] + z.v[1] * z.v[1];
    if (square > largest) largest = square;
  }
  return sqrt(largest);
}

/* Overwrites the n + 2 points with the solution. Returns the number of steps, or -1. */
int solve(Point *points, long n, double h, double strength, double tolerance) {
  Node *m = malloc((n + 2) * sizeof *m);
  Pair *rhs = malloc(3 * (n + 2) * sizeof *rhs), *step = rhs + n + 2, *defect = step + n + 2;
  Point *spare = malloc((n + 2) * sizeof *spare), *y = points, *trial = spare;
  trial[0] = y[0], trial[n + 1] = y[n + 1];
  double alpha = 1;
  int result = -1;
  for (int steps = 1; steps <= 50 && result < 0 && alpha > 1e-8; steps++) {
    factor(y, n, h, strength, m, rhs);
    const double size = substitute(m, n, rhs, step);
    double theta, used;
    do {
      used = alpha;
      for (long i = 1; i <= n; i++) {
        double *t = trial[i].v;
        for (int k = 0; k < 3; k++)
          t[k] = y[i].v[k] +
                 used * (step[i].v[0] * m[i].basis[0][k] + step[i].v[1] * m[i].basis[1][k]);
        const double s = 1 / sqrt(dot(t, t));
        for (int k = 0; k < 3; k++) t[k] *= s;
      }
      for (long i = 1; i <= n; i++) {
        double f[3];
        covector(trial, i, h, strength, f);
        const double normal = dot(f, trial[i].v);
        for (int a = 0; a < 2; a++)
          defect[i].v[a] = dot(f, m[i].basis[a]) - normal * dot(trial[i].v, m[i].basis[a]) -
                           (1 - used) * rhs[i].v[a];
      }
      theta = substitute(m, n, defect, defect) / (used * size);
      alpha = fmin(1, used * 0.5 / theta);
      if (used == 1 && size <= tolerance) result = steps;
    } while (result < 0 && theta > 0.55 && alpha > 1e-8);
    Point *old = y;
    y = trial, trial = old;
  }
  if (y != points) memcpy(points, y, (n + 2) * sizeof *y);
  free(m), free(rhs), free(spare);
  return result;
}
