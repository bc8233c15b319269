// Solutions of (A_ΓᵀA_Γ + ridge) x_Γ = rhs_Γ on a batch of supports Γ, for derivatives.

#pragma once

#include <vector>

#include "batch.h"
#include "factor.h"
#include "gram_block.h"

namespace jaxhomotopy {

struct SupportBatch {
  Designs designs;
  Input ridge;
  Operand<const bool> support;
  Input rhs;
  Output x, condition;
  Index capacity;

  bool is_consistent() const {
    return designs.fits(x.lanes) && ridge.fits(x.lanes, designs.n) &&
           support.fits(x.lanes, designs.n) && rhs.fits(x.lanes, designs.n) &&
           x.size == designs.n && condition.lanes == x.lanes;
  }

  void give_up(Index lane) const {
    std::fill_n(x[lane], designs.n, 0.0);
    *condition[lane] = kNaN;
  }
};

class SupportWorker {
 public:
  explicit SupportWorker(const SupportBatch& batch) : batch_(batch) {}

  void solve(Index first, Index last) {
    for (Index lane = first; lane < last; ++lane) {
      if (!solve(lane)) batch_.give_up(lane);
    }
  }

 private:
  bool solve(Index lane) {
    const Index n = batch_.designs.n;
    const bool* support = batch_.support[lane];
    index_.clear();
    for (Index j = 0; j < n; ++j) {
      if (support[j]) index_.push_back(j);
    }
    const Index k = index_.size();
    if (k > batch_.capacity) return false;
    for (auto* v : {&right_, &solved_, &diagonal_}) v->resize(padded(k));
    form_hessian(lane);

    factor_.clear();
    for (Index i = 0; i < k; ++i) {
      std::copy_n(rows_[i], i, right_.data());
      diagonal_[i] = rows_[i][i];
      if (!factor_.border(right_.data(), diagonal_[i], solved_.data())) return false;
    }
    // The second pass removes the error that an inverted factor brings.
    values_.assign(k, 0.0);
    for (int pass = 0; pass < 2; ++pass) {
      for (Index i = 0; i < k; ++i) right_[i] = batch_.rhs[lane][index_[i]];
      add_rows(right_.data(), k, rows_.data(), values_.data(), k, -1);
      factor_.solve(right_.data(), solved_.data());
      for (Index i = 0; i < k; ++i) values_[i] += solved_[i];
    }
    std::fill_n(batch_.x[lane], n, 0.0);
    for (Index i = 0; i < k; ++i) batch_.x[lane][index_[i]] = values_[i];
    *batch_.condition[lane] = factor_.condition(diagonal_.data());
    return true;
  }

  void form_hessian(Index lane) {
    const Matrix A = batch_.designs[lane];
    const Index k = index_.size();
    const bool stored = batch_.designs.layout == Designs::kGram;
    if (!stored) {
      block_.reset(A);
      block_.append(index_);
    }
    hessian_.resize(k * k);
    rows_.resize(k);
    for (Index i = 0; i < k; ++i) {
      double* row = &hessian_[i * k];
      for (Index j = 0; j < k; ++j) {
        row[j] = stored ? A.entries[index_[i] * A.n + index_[j]] : block_.row(i)[j];
      }
      row[i] += batch_.ridge[lane][index_[i]];
      rows_[i] = row;
    }
  }

  const SupportBatch& batch_;
  GramBlock block_;
  InverseFactor factor_;
  std::vector<Index> index_;
  std::vector<const double*> rows_;
  std::vector<double> hessian_, right_, solved_, diagonal_, values_;
};

}  // namespace jaxhomotopy
