// The Gram matrix of a growing list of columns of A.

#pragma once

#include <memory>
#include <vector>

#include "kernels.h"
#include "matrix.h"

namespace jaxhomotopy {

class GramBlock {
 public:
  void reset(const Matrix& A) {
    A_ = A;
    columns_.clear();
    atoms_.clear();
    panel_.assign(A.is_sparse() ? A.m * kPanel : 0, 0.0);
    copies_.clear();
  }

  void append(const std::vector<Index>& columns) {
    const Index before = columns_.size(), size = before + columns.size();
    columns_.insert(columns_.end(), columns.begin(), columns.end());
    if (!A_.is_sparse()) fetch_atoms(columns);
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
      if (A_.is_sparse()) {
        sparse_band(first, last);
      } else {
        inner_products(&atoms_[first], last - first, atoms_.data(), last, A_.m,
                       &gram_[first * stride_], stride_);
      }
      for (Index j = 0; j < first; ++j) {
        for (Index i = first; i < last; ++i) {
          gram_[j * stride_ + i] = gram_[i * stride_ + j];
        }
      }
    }
  }

  // Keeps the columns at some rising positions of the list.
  void keep(const std::vector<Index>& kept) {
    for (size_t i = 0; i < kept.size(); ++i) {
      for (size_t j = 0; j < kept.size(); ++j) {
        gram_[i * stride_ + j] = row(kept[i])[kept[j]];
      }
    }
    keep_only(columns_, kept);
    if (!A_.is_sparse()) keep_only(atoms_, kept);
  }

  // r -= Ax, where x has an entry for each column of the list.
  void subtract(const double* x, double* r) {
    values_.clear();
    support_.clear();
    support_atoms_.clear();
    for (size_t i = 0; i < columns_.size(); ++i) {
      if (x[i] == 0) continue;
      values_.push_back(x[i]);
      support_.push_back(columns_[i]);
      if (!A_.is_sparse()) support_atoms_.push_back(atoms_[i]);
    }
    const Index count = values_.size();
    if (A_.is_sparse()) return A_.subtract(support_.data(), values_.data(), count, r);
    add_rows(r, A_.m, support_atoms_.data(), values_.data(), count, -1);
  }

  const std::vector<Index>& columns() const { return columns_; }
  const double* row(Index i) const { return gram_.get() + i * stride_; }
  Index stride() const { return stride_; }

 private:
  // Scatters a band's columns, so that one pass over the others serves them all.
  void sparse_band(Index first, Index last) {
    const auto scatter = [&](bool clear) {
      for (Index i = first; i < last; ++i) {
        for (Index t = A_.starts[columns_[i]]; t < A_.starts[columns_[i] + 1]; ++t) {
          panel_[A_.rows[t] * kPanel + i - first] = clear ? 0 : A_.entries[t];
        }
      }
    };
    scatter(false);
    for (Index j = 0; j < last; ++j) {
      const Index column = columns_[j], start = A_.starts[column];
      double products[kPanel];
      sparse_products(panel_.data(), A_.entries + start, A_.rows + start,
                      A_.starts[column + 1] - start, products);
      for (Index i = first; i < last; ++i) {
        gram_[i * stride_ + j] =
            products[i - first] - A_.means[columns_[i]] * A_.means[column];
      }
    }
    scatter(true);
  }

  // Makes each column contiguous.
  void fetch_atoms(const std::vector<Index>& columns) {
    const Index m = A_.m, count = columns.size();
    if (A_.transposed) {
      for (Index j : columns) atoms_.push_back(A_.entries + j * m);
      return;
    }
    std::unique_ptr<double[]> copy(new double[count * m]);
    const auto copy_from = [&](const auto* entries) {
      for (Index first = 0; first < m; first += 8) {  // a cache line of each copy
        const Index last = std::min(first + 8, m);
        for (Index c = 0; c < count; ++c) {
          const auto* column = entries + columns[c];
          for (Index i = first; i < last; ++i) copy[c * m + i] = column[i * A_.n];
        }
      }
    };
    A_.narrow ? copy_from(A_.narrow) : copy_from(A_.entries);
    for (Index c = 0; c < count; ++c) atoms_.push_back(&copy[c * m]);
    copies_.push_back(std::move(copy));
  }

  Matrix A_ = {};
  std::vector<Index> columns_, support_;
  std::vector<double> panel_, values_;
  std::vector<const double*> atoms_, support_atoms_;
  std::vector<std::unique_ptr<double[]>> copies_;
  std::unique_ptr<double[]> gram_;
  Index stride_ = 0;
};

}  // namespace jaxhomotopy
