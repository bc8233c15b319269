// The forms in which a design is stored.

#pragma once

#include "kernels.h"

namespace jaxhomotopy {

// An m×n matrix. A dense one is stored row by row or, if `transposed`, column by
// column. Rows may be `narrow`, which then stands in for `entries`.
//
// A sparse one is S - u·meansᵀ, where u has unit length and `means` is Sᵀu or
// zero. Column j of S has the `entries` and `rows` from starts[j] to starts[j + 1].
struct Matrix {
  const double* entries;
  Index m, n;
  bool transposed;
  const float* narrow = nullptr;
  const std::int32_t *rows = nullptr, *starts = nullptr;
  const double *u = nullptr, *means = nullptr;

  bool is_sparse() const { return starts != nullptr; }

  // Whether every index of a sparse matrix with room for `size` entries is in range.
  // The padding after the last column is never read.
  bool is_in_range(Index size) const {
    if (starts[0] != 0 || starts[n] > size || !std::is_sorted(starts, starts + n + 1)) {
      return false;
    }
    return std::all_of(rows, rows + starts[n],
                       [&](Index i) { return 0 <= i && i < m; });
  }

  // out = Aᵀr, for a sparse matrix.
  void correlate(const double* r, double* out) const {
    double mean = 0;
    for (Index i = 0; i < m; ++i) mean += u[i] * r[i];
    for (Index j = 0; j < n; ++j) {
      double total = 0;
      for (Index t = starts[j]; t < starts[j + 1]; ++t)
        total += entries[t] * r[rows[t]];
      out[j] = total - means[j] * mean;
    }
  }

  // r -= Ax, for a sparse matrix and an x that has `count` nonzeros.
  void subtract(const Index* columns, const double* x, Index count, double* r) const {
    double mean = 0;
    for (Index c = 0; c < count; ++c) {
      const Index j = columns[c];
      for (Index t = starts[j]; t < starts[j + 1]; ++t) r[rows[t]] -= entries[t] * x[c];
      mean += means[j] * x[c];
    }
    for (Index i = 0; i < m; ++i) r[i] += u[i] * mean;
  }
};

}  // namespace jaxhomotopy
