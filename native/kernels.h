// The vectorised loops, in which nearly all the time goes.
//
// On x86-64 each is compiled for several instruction sets, and the loader picks one.
// None of them allocates, since GCC cannot throw through such a function.

#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <vector>

#if !defined(__x86_64__) || !defined(__GLIBC__)
#define CLONED
#elif __GNUC__ >= 12
#define CLONED \
  __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define CLONED __attribute__((target_clones("fma", "default")))
#endif

namespace jaxhomotopy {

using Index = std::int64_t;

constexpr double kInf = std::numeric_limits<double>::infinity();
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
constexpr double kEps = std::numeric_limits<double>::epsilon();

// Four doubles at any address. Wider vectors compile badly for CPUs that lack them.
typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

inline Four& four(double* p) { return *reinterpret_cast<Four*>(p); }
inline const Four& four(const double* p) { return *reinterpret_cast<const Four*>(p); }
inline double sum(const Four& v) { return (v[0] + v[2]) + (v[1] + v[3]); }
inline Index padded(Index size) { return (size + 3) / 4 * 4; }

// Keeps the entries at some rising positions.
template <typename T>
void keep_only(std::vector<T>& v, const std::vector<Index>& kept) {
  for (size_t i = 0; i < kept.size(); ++i) v[i] = v[kept[i]];
  v.resize(kept.size());
}

// out += factor · Σᵢ weights[i] · row(i), for `count` rows of length `n`.
template <typename Row>
[[gnu::always_inline]] inline void add_each(double* __restrict out, Index n, Row row,
                                            const double* weights, Index count,
                                            double factor) {
  Index i = 0;
  for (; i + 4 <= count; i += 4) {
    const auto *a = row(i), *b = row(i + 1), *c = row(i + 2), *d = row(i + 3);
    const Four w = four(weights + i) * factor;
    for (Index j = 0; j < n; ++j) {
      out[j] += w[0] * a[j] + w[1] * b[j] + w[2] * c[j] + w[3] * d[j];
    }
  }
  for (; i < count; ++i) {
    const auto* a = row(i);
    const double w = weights[i] * factor;
    for (Index j = 0; j < n; ++j) out[j] += w * a[j];
  }
}

CLONED static void add_rows(double* __restrict out, Index n, const double* const* rows,
                            const double* weights, Index count, double factor) {
  add_each(out, n, [=](Index i) { return rows[i]; }, weights, count, factor);
}

// out += Aᵀr, for an m×n matrix that is stored row by row.
CLONED static void add_matrix_rows(double* __restrict out, Index n, const double* A,
                                   const double* r, Index m) {
  add_each(out, n, [=](Index i) { return A + i * n; }, r, m, 1);
}

CLONED static void add_matrix_rows(double* __restrict out, Index n, const float* A,
                                   const double* r, Index m) {
  add_each(out, n, [=](Index i) { return A + i * n; }, r, m, 1);
}

constexpr Index kPanel = 8;

// Adds to `out` the inner products of the 4·kFours interleaved vectors in `panel` with
// the `right` ones, from entry `begin` on. Twelve sums fill AVX's registers.
template <int kFours>
[[gnu::always_inline]] inline void add_panel(const double* panel, Index lefts,
                                             const double* const* right, Index rights,
                                             Index begin, Index length, double* out,
                                             Index stride) {
  constexpr int kTile = 6;
  for (Index j = 0; j < rights; j += kTile) {
    const double* b[kTile];
    for (int q = 0; q < kTile; ++q) b[q] = right[std::min(j + q, rights - 1)] + begin;
    Four sums[kTile][kFours] = {};
    for (Index t = 0; t < length; ++t) {
      for (int q = 0; q < kTile; ++q) {
        for (int p = 0; p < kFours; ++p) {
          sums[q][p] += four(panel + t * kPanel + 4 * p) * b[q][t];
        }
      }
    }
    double tile[kTile][kPanel];
    for (int q = 0; q < kTile; ++q) {
      for (int p = 0; p < kFours; ++p) four(tile[q] + 4 * p) = sums[q][p];
    }
    for (Index i = 0; i < lefts; ++i) {
      for (int q = 0; q < kTile && j + q < rights; ++q)
        out[i * stride + j + q] += tile[q][i];
    }
  }
}

// out[i · stride + j] = left[i] · right[j], for vectors of length `m`. There are at
// most `kPanel` left ones.
CLONED static void inner_products(const double* const* left, Index lefts,
                                  const double* const* right, Index rights, Index m,
                                  double* out, Index stride) {
  constexpr Index kPiece = 1024;
  alignas(64) double panel[kPiece * kPanel];
  for (Index i = 0; i < lefts; ++i) std::fill_n(out + i * stride, rights, 0.0);
  for (Index begin = 0; begin < m; begin += kPiece) {
    const Index length = std::min(kPiece, m - begin);
    const double* a[kPanel];
    for (Index i = 0; i < kPanel; ++i) a[i] = left[std::min(i, lefts - 1)] + begin;
    for (Index t = 0; t < length; ++t) {
      for (Index i = 0; i < kPanel; ++i) panel[t * kPanel + i] = a[i][t];
    }
    if (lefts > 4) {
      add_panel<2>(panel, lefts, right, rights, begin, length, out, stride);
    } else {
      add_panel<1>(panel, lefts, right, rights, begin, length, out, stride);
    }
  }
}

// The inner products of a sparse vector with the `kPanel` interleaved ones in `panel`.
CLONED static void sparse_products(const double* panel, const double* entries,
                                   const std::int32_t* rows, Index count, double* out) {
  Four low = {}, high = {};
  for (Index t = 0; t < count; ++t) {
    low += four(panel + rows[t] * kPanel) * entries[t];
    high += four(panel + rows[t] * kPanel + 4) * entries[t];
  }
  four(out) = low;
  four(out + 4) = high;
}

// out = MᵀMv, for a lower triangle M that is packed as in `InverseFactor`. Returns
// ‖Mv‖². The vectors are padded to a multiple of four, `v` with zeros.
CLONED static double triangle_products(const double* M, Index size, const double* v,
                                       double* __restrict out) {
  double square = 0;
  for (Index width = 4; width <= padded(size); M += 4 * width, width += 4) {
    Four sums[4] = {};
    for (Index j = 0; j < width; j += 4) {
      for (int p = 0; p < 4; ++p) sums[p] += four(M + p * width + j) * four(v + j);
    }
    const double a = sum(sums[0]), b = sum(sums[1]), c = sum(sums[2]), d = sum(sums[3]);
    square += (a * a + b * b) + (c * c + d * d);
    four(out + width - 4) = Four{};
    for (Index j = 0; j < width; j += 4) {
      four(out + j) += a * four(M + j) + b * four(M + width + j) +
                       c * four(M + 2 * width + j) + d * four(M + 3 * width + j);
    }
  }
  return square;
}

// A Givens rotation of `row` and `carry`, which writes the new row to `out`.
CLONED static void rotate(const double* __restrict row, double* __restrict carry,
                          double* __restrict out, Index n, double cosine, double sine) {
  for (Index j = 0; j < n; ++j) {
    out[j] = cosine * row[j] - sine * carry[j];
    carry[j] = cosine * carry[j] + sine * row[j];
  }
}

// How far each correlation lies outside [below, above], in its column's unit.
CLONED static void violations(const double* correlation, const double* below,
                              const double* above, const double* units, Index n,
                              double* __restrict out) {
  for (Index j = 0; j < n; ++j) {
    const double up = correlation[j] - above[j], down = below[j] - correlation[j];
    out[j] = (up > down ? up : down) * units[j];
  }
}

constexpr Index kClasses = 16;

// The highest positive score among the positions of each remainder modulo `kClasses`,
// and where it is. That includes the highest of all, and costs far less than a sort.
// `n` is a multiple of `kClasses`.
CLONED static void class_maxima(const double* scores, Index n, double* best,
                                double* positions) {
  for (Index c = 0; c < kClasses; c += 4) {
    Four top = {}, where = {}, here = Four{0, 1, 2, 3} + static_cast<double>(c);
    for (Index j = c; j < n; j += kClasses, here += static_cast<double>(kClasses)) {
      const Four score = four(scores + j);
      where = score > top ? here : where;
      top = score > top ? score : top;
    }
    four(best + c) = top;
    four(positions + c) = where;
  }
}

}  // namespace jaxhomotopy
