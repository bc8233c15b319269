// The Gram matrix of a growing list of columns of A.

#pragma once

#include <memory>
#include <vector>

#include "kernels.h"

namespace jaxhomotopy {

// An m×n matrix, stored row by row or, if `transposed`, column by column.
struct Matrix {
  const double* entries;
  Index m, n;
  bool transposed;
};

class GramBlock {
 public:
  void reset(const Matrix& A) {
    A_ = A;
    atoms_.clear();
    copies_.clear();
  }

  void append(const std::vector<Index>& columns) {
    const Index before = atoms_.size(), size = before + columns.size();
    fetch_atoms(columns);
    if (size > stride_) {
      // An odd number of cache lines, or a column's entries would evict each other.
      const Index stride = (size + size / 2) / 16 * 16 + 24;
      std::unique_ptr<double[]> gram(new double[stride * stride]);
      for (Index i = 0; i < before; ++i) {
        std::copy_n(&gram_[i * stride_], before, &gram[i * stride]);
      }
      gram_ = std::move(gram);
      stride_ = stride;
    }
    // Bands of rows up to the diagonal, and their mirror images.
    for (Index first = before; first < size; first += kPanel) {
      const Index last = std::min(first + kPanel, size);
      inner_products(&atoms_[first], last - first, atoms_.data(), last, A_.m,
                     &gram_[first * stride_], stride_);
      for (Index j = 0; j < first; ++j) {
        for (Index i = first; i < last; ++i) {
          gram_[j * stride_ + i] = gram_[i * stride_ + j];
        }
      }
    }
  }

  const double* atom(Index i) const { return atoms_[i]; }
  const double* row(Index i) const { return gram_.get() + i * stride_; }
  Index stride() const { return stride_; }

 private:
  // Makes each column contiguous.
  void fetch_atoms(const std::vector<Index>& columns) {
    const Index m = A_.m, count = columns.size();
    if (A_.transposed) {
      for (Index j : columns) atoms_.push_back(A_.entries + j * m);
      return;
    }
    std::unique_ptr<double[]> copy(new double[count * m]);
    for (Index first = 0; first < m; first += 8) {  // a cache line of each copy
      const Index last = std::min(first + 8, m);
      for (Index c = 0; c < count; ++c) {
        const double* column = A_.entries + columns[c];
        for (Index i = first; i < last; ++i) copy[c * m + i] = column[i * A_.n];
      }
    }
    for (Index c = 0; c < count; ++c) atoms_.push_back(&copy[c * m]);
    copies_.push_back(std::move(copy));
  }

  Matrix A_ = {};
  std::vector<const double*> atoms_;
  std::vector<std::unique_ptr<double[]>> copies_;
  std::unique_ptr<double[]> gram_;
  Index stride_ = 0;
};

}  // namespace jaxhomotopy
