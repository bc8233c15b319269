// The lasso on a matrix A whose whole Gram matrix would cost too much.
//
// Each round adds the columns that most violate their optimality conditions to a
// working set, and solves the problem on that set's Gram matrix. The caller supplies
// Aᵀr between rounds, so that it can form that product for several problems at once.

#pragma once

#include <vector>

#include "active_set.h"
#include "gram_block.h"
#include "kernels.h"

namespace jaxhomotopy {

class WorkingSet {
 public:
  enum State { kSearching, kSolved, kGivenUp };

  void reset(const Matrix& A, const double* y, const Columns& columns, double scale,
             Limits limits) {
    A_ = A;
    y_ = y;
    all_ = columns;
    for (auto* v : {&weights_, &lower_, &upper_, &ridge_, &units_}) v->clear();
    members_.clear();
    block_.reset(A);
    for (auto* v : {&below_, &above_, &scores_}) v->resize(A.n);
    // Columns outside the set are at zero, so it starts with those that cannot be.
    chosen_.clear();
    for (Index j = 0; j < A.n; ++j) {
      below_[j] = columns.slope_below(j, 0);
      above_[j] = columns.slope_above(j, 0);
      if (columns.origin(j) != 0) chosen_.push_back(j);
    }
    solver_.reset(scale, limits);
    admit();
    update_residual();
  }

  const double* residual() const { return residual_.data(); }
  double condition() { return solver_.condition(); }

  // One round, given Aᵀ·residual(). The last one admits no column. It only corrects x
  // by these correlations, which are more accurate than those of the Gram matrix.
  State advance(const double* correlation) {
    choose(correlation);
    const Index size = members_.size() + chosen_.size();
    if (size > std::min(A_.n, kLargest)) return kGivenUp;
    admit();
    gathered_.clear();
    for (Index j : members_) gathered_.push_back(correlation[j]);
    solver_.set_residual(gathered_.data());
    if (!solver_.solve()) return kGivenUp;
    if (chosen_.empty()) return kSolved;
    update_residual();
    return kSearching;
  }

  void read(double* x) {
    gathered_.resize(members_.size());
    solver_.read(gathered_.data());
    std::fill_n(x, A_.n, 0.0);
    for (size_t i = 0; i < members_.size(); ++i) x[members_[i]] = gathered_[i];
  }

 private:
  // The Gram matrix of this many columns takes 128 MiB.
  static constexpr Index kLargest = 4096;

  // The Gram matrix of √(2n) columns costs as much as a product with A, so fewer save
  // little. A transposed A is shared, which halves that product's cost. Beyond that
  // number, the support may double in a round.
  void choose(const double* correlation) {
    violations(correlation, below_.data(), above_.data(), all_.units, A_.n,
               scores_.data());
    const double noise = solver_.roundoff();
    chosen_.resize(A_.n);
    Index count = 0;
    for (Index j = 0; j < A_.n; ++j) {
      chosen_[count] = j;
      count += scores_[j] > noise;
    }
    const Index fewest = std::ceil(std::sqrt((A_.transposed ? 1.0 : 2.0) * A_.n));
    const Index wanted = std::min(count, std::max(fewest, solver_.size()));
    std::nth_element(chosen_.begin(), chosen_.begin() + wanted, chosen_.begin() + count,
                     [&](Index a, Index b) { return scores_[a] > scores_[b]; });
    chosen_.resize(wanted);
    std::sort(chosen_.begin(), chosen_.end());
  }

  // Adds the chosen columns to the set.
  void admit() {
    for (Index j : chosen_) {
      members_.push_back(j);
      weights_.push_back(all_.weights[j]);
      lower_.push_back(all_.lower[j]);
      upper_.push_back(all_.upper[j]);
      ridge_.push_back(all_.ridge[j]);
      units_.push_back(all_.units[j]);
      below_[j] = -kInf;
      above_[j] = kInf;
    }
    block_.append(chosen_);
    solver_.extend(
        block_.row(0), block_.stride(), members_.size(),
        {weights_.data(), lower_.data(), upper_.data(), ridge_.data(), units_.data()});
  }

  void update_residual() {
    gathered_.resize(members_.size());
    solver_.read(gathered_.data());
    support_.clear();
    for (size_t i = 0; i < members_.size(); ++i) {
      if (gathered_[i] == 0) continue;
      gathered_[support_.size()] = gathered_[i];
      support_.push_back(block_.atom(i));
    }
    residual_.assign(y_, y_ + A_.m);
    add_rows(residual_.data(), A_.m, support_.data(), gathered_.data(), support_.size(),
             -1);
  }

  Matrix A_ = {};
  const double* y_ = nullptr;
  Columns all_ = {};
  std::vector<double> residual_, below_, above_, scores_;
  std::vector<Index> chosen_;

  // By member of the set.
  std::vector<Index> members_;
  std::vector<double> weights_, lower_, upper_, ridge_, units_, gathered_;
  std::vector<const double*> support_;
  GramBlock block_;
  ActiveSet solver_;
};

}  // namespace jaxhomotopy
