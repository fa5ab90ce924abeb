/* Jets of the ELU ResNet with one layer per block, and the gradient of a quadratic in them.
 *
 * The layers are so narrow that tensor operations spend most of their time moving memory. Here
 * a tile of points goes through the network, the loss and back while it is in the cache.
 *
 * The compiler is given DIM, WIDTH, BLOCKS, OUTPUTS and CHANNELS. A Row is one neuron's jet on a
 * tile: channel 0 is the value, 1..DIM are the partial derivatives, DIM + 1 is the Laplacian.
 * Everything is single precision. The caller owns all memory; see kernel.py.
 */
#include <stdint.h>
#include <string.h>

#define FOR(i, n) for (long i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)
#define INLINE static inline __attribute__((always_inline))

enum { LANES = 8, V = 4, TILE = LANES * V, ROW = CHANNELS * V };
enum { PARTIALS = CHANNELS > 1 ? DIM : 0, LAPLACIAN = CHANNELS > DIM + 1, END = ROW - V };
/* Offsets in the parameters, which are in the order of ResNet.parameters(). */
enum { THIN = WIDTH * (DIM + 1), LAYER = WIDTH * (WIDTH + 1), LAST = THIN + BLOCKS * LAYER };
enum { TOTAL = LAST + OUTPUTS * (WIDTH + 1) };

typedef float vec __attribute__((vector_size(4 * LANES)));
typedef int32_t mask __attribute__((vector_size(4 * LANES)));
typedef vec Row[ROW];
typedef struct {
  Row x[DIM], a[WIDTH], z[BLOCKS][WIDTH], y[OUTPUTS], gy[OUTPUTS], g[WIDTH];
  vec sum[TOTAL + THIN]; /* the gradient, lane by lane; the fused layer's comes last */
  float fused[THIN];
} Work;
static const vec ZERO = {0};

int work_bytes(void) { return sizeof(Work); }

INLINE vec keep(mask where, vec x) { return (vec)(where & (mask)x); }

/* exp(min(z, 0)), the slope of ELU: 2^k exp(r) with |r| <= log(2)/2, by Taylor's polynomial. */
INLINE vec slope(vec z) {
  vec x = keep(z < 0, z);
  x = keep(x >= -30, x) + keep(x < -30, ZERO - 30);
  mask k = __builtin_convertvector(x * 1.44269504f - 0.5f, mask);
  vec r = x - __builtin_convertvector(k, vec) * 0.693147181f, r2 = r * r;
  vec tail = 1.f / 24 + r * (1.f / 120) + r2 * (1.f / 720);
  vec p = (1 + r) + r2 * ((0.5f + r * (1.f / 6)) + r2 * tail);
  return (vec)((mask)p + k * (1 << 23));
}

/* out (+)= W in, where W[i][j] = w[i * si + j * sj]. Twelve sums stay in registers. */
INLINE void product(Row *restrict out, const float *w, long si, long sj, const Row *in, long rows,
                    long cols, int add) {
  for (long k = 0; k < ROW; k += 2)
    for (long i = 0; i + 6 <= rows; i += 6) {
      vec s[6][2];
      UNROLLED(r, 6) UNROLLED(c, 2) s[r][c] = add ? out[i + r][k + c] : ZERO;
      FOR(j, cols) UNROLLED(r, 6) UNROLLED(c, 2) s[r][c] += w[(i + r) * si + j * sj] * in[j][k + c];
      UNROLLED(r, 6) UNROLLED(c, 2) out[i + r][k + c] = s[r][c];
    }
  for (long i = rows - rows % 6; i < rows; i++) {
    Row s;
    FOR(k, ROW) s[k] = add ? out[i][k] : ZERO;
    FOR(j, cols) FOR(k, ROW) s[k] += w[i * si + j * sj] * in[j][k];
    FOR(k, ROW) out[i][k] = s[k];
  }
}

/* out = W in + b, with b stored after W. A bias has no derivatives. */
INLINE void affine(Row *out, const float *w, const Row *in, long rows, long cols) {
  product(out, w, cols, 1, in, rows, cols, 0);
  FOR(i, rows) FOR(k, V) out[i][k] += w[rows * cols + i];
}

/* Add the gradient of affine() in (W, b) to sum; g is the gradient in its output. */
INLINE void affine_gradient(vec *restrict sum, const Row *g, const Row *in, long rows, long cols) {
  for (long i = 0; i < rows; i += 3)
    for (long j = 0; j < cols; j += 3) {
      vec s[3][3];
#define EACH UNROLLED(r, 3) UNROLLED(c, 3) \
  if ((rows % 3 == 0 || i + r < rows) && (cols % 3 == 0 || j + c < cols))
      memset(s, 0, sizeof s);
      EACH s[r][c] = sum[(i + r) * cols + j + c];
      _Pragma("GCC unroll 2") FOR(k, ROW) EACH s[r][c] += g[i + r][k] * in[j + c][k];
      EACH sum[(i + r) * cols + j + c] = s[r][c];
    }
  FOR(i, rows) FOR(k, V) sum[rows * cols + i] += g[i][k];
}

/* a += elu(z), as jets. The value channel of z is overwritten by its activation. */
INLINE void activate(vec *restrict a, vec *restrict z) {
  UNROLLED(k, V) {
    mask negative = z[k] < 0;
    vec first = slope(z[k]), square = ZERO;
    a[k] += z[k] = first - 1 + keep(~negative, z[k]);
    FOR(c, PARTIALS) {
      vec t = z[(1 + c) * V + k];
      a[(1 + c) * V + k] += first * t;
      square += t * t;
    }
    if (LAPLACIAN) a[END + k] += first * z[END + k] + keep(negative, first) * square;
  }
}

/* Undo activate() on a, and overwrite z by the gradient in z, given the gradient g in a. */
INLINE void retreat(vec *restrict a, vec *restrict z, const vec *g) {
  UNROLLED(k, V) {
    /* The second and third derivatives of ELU are equal. */
    vec s = z[k], first = keep(s < 0, s) + 1, second = keep(s < 0, first);
    vec dot = ZERO, square = ZERO;
    a[k] -= s;
    FOR(c, PARTIALS) {
      long at = (1 + c) * V + k;
      vec t = z[at];
      a[at] -= first * t;
      z[at] = LAPLACIAN ? first * g[at] + 2 * second * g[END + k] * t : first * g[at];
      dot += g[at] * t;
      square += t * t;
    }
    if (LAPLACIAN) {
      a[END + k] -= first * z[END + k] + second * square;
      dot += g[END + k] * (z[END + k] + square);
      z[END + k] = first * g[END + k];
    }
    z[k] = first * g[k] + second * dot;
  }
}

/* No activation separates the input layer from the first block: fuse them into one thin layer. */
static void prepare(Work *t, const float *w) {
  memset(t, 0, sizeof *t);
  FOR(j, PARTIALS) FOR(k, V) t->x[j][(1 + j) * V + k] += 1;
  FOR(i, WIDTH) {
    const float *row = w + THIN + i * WIDTH;
    t->fused[WIDTH * DIM + i] = w[THIN + WIDTH * WIDTH + i];
    FOR(k, WIDTH) t->fused[WIDTH * DIM + i] += row[k] * w[WIDTH * DIM + k];
    FOR(k, WIDTH) FOR(j, DIM) t->fused[i * DIM + j] += row[k] * w[k * DIM + j];
  }
}

/* Copy the tile that begins at start out of an array of n numbers, padded with zeros. */
INLINE void load(vec *to, const float *from, long start, long n) {
  if (start + TILE <= n) {
    memcpy(to, from + start, 4 * TILE);
  } else {
    memset(to, 0, 4 * TILE);
    memcpy(to, from + start, 4 * (n - start));
  }
}

static void forward(Work *t, const float *w, const float *points, long start, long n) {
  FOR(j, DIM) load(t->x[j], points + j * n, start, n);
  affine(t->a, w, t->x, WIDTH, DIM);
  FOR(b, BLOCKS) {
    if (b) affine(t->z[b], w + THIN + b * LAYER, t->a, WIDTH, WIDTH);
    else affine(t->z[b], t->fused, t->x, WIDTH, DIM);
    FOR(i, WIDTH) activate(t->a[i], t->z[b][i]);
  }
  affine(t->y, w + LAST, t->a, OUTPUTS, WIDTH);
}

static void backward(Work *t, const float *w) {
  affine_gradient(t->sum + LAST, t->gy, t->a, OUTPUTS, WIDTH);
  product(t->g, w + LAST, 1, WIDTH, t->gy, WIDTH, OUTPUTS, 0);
  for (long b = BLOCKS - 1; b >= 0; b--) {
    FOR(i, WIDTH) retreat(t->a[i], t->z[b][i], t->g[i]);
    if (!b) break;
    affine_gradient(t->sum + THIN + b * LAYER, t->z[b], t->a, WIDTH, WIDTH);
    product(t->g, w + THIN + b * LAYER, 1, WIDTH, t->z[b], WIDTH, WIDTH, 1);
  }
  affine_gradient(t->sum + TOTAL, t->z[0], t->x, WIDTH, DIM);
  affine_gradient(t->sum, t->g, t->x, WIDTH, DIM);
}

/* points is [DIM][n], and out is [CHANNELS][OUTPUTS][n]. */
void jets(Work *t, const float *w, const float *points, int64_t n, float *out) {
  prepare(t, w);
  for (long start = 0; start < n; start += TILE) {
    forward(t, w, points, start, n);
    long count = n - start < TILE ? n - start : TILE;
    FOR(c, CHANNELS) FOR(o, OUTPUTS)
      memcpy(out + (c * OUTPUTS + o) * n + start, t->y[o] + c * V, 4 * count);
  }
}

/* The gradient in w of the sum over points and forms of (a y / 2 + b) y; see Quadratic in
 * forms.py. The terms of form f are bounds[f]..bounds[f + 1], each a (channel, output) pair in
 * slots and a row of coefficients. out has room for TOTAL + THIN numbers. */
void gradient(Work *t, const float *w, const float *points, int64_t n, int64_t forms,
              const int64_t *bounds, const int64_t *slots, const float *coefficients,
              const float *a, const float *b, float *out) {
  prepare(t, w);
  for (long start = 0; start < n; start += TILE) {
    forward(t, w, points, start, n);
    memset(t->gy, 0, sizeof t->gy);
    FOR(f, forms) {
      vec y[V] = {0}, c[V], d[V];
      for (long e = bounds[f]; e < bounds[f + 1]; e++) {
        load(c, coefficients + e * n, start, n);
        FOR(k, V) y[k] += c[k] * t->y[slots[2 * e + 1]][slots[2 * e] * V + k];
      }
      load(c, a + f * n, start, n);
      load(d, b + f * n, start, n);
      FOR(k, V) d[k] += c[k] * y[k];
      for (long e = bounds[f]; e < bounds[f + 1]; e++) {
        load(c, coefficients + e * n, start, n);
        FOR(k, V) t->gy[slots[2 * e + 1]][slots[2 * e] * V + k] += c[k] * d[k];
      }
    }
    backward(t, w);
  }
  FOR(i, TOTAL + THIN) {
    out[i] = 0;
    FOR(lane, LANES) out[i] += t->sum[i][lane];
  }
  /* Share the fused layer's gradient between the two layers that it came from. */
  FOR(i, WIDTH) {
    out[THIN + WIDTH * WIDTH + i] = out[TOTAL + WIDTH * DIM + i];
    FOR(k, WIDTH) FOR(j, DIM + 1) {
      float part = out[TOTAL + (j < DIM ? i * DIM + j : WIDTH * DIM + i)];
      long at = j < DIM ? k * DIM + j : WIDTH * DIM + k;
      out[THIN + i * WIDTH + k] += part * w[at];
      out[at] += part * w[THIN + i * WIDTH + k];
    }
  }
}
