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

// The Gram matrix of this many columns takes 128 MiB. A large capacity gets more.
#ifndef LARGEST_WORKING_SET
#define LARGEST_WORKING_SET 4096
#endif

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
    steps_ = steps_when_pruned_ = limits.steps;
    largest_ =
        std::max<Index>(LARGEST_WORKING_SET, limits.capacity + limits.capacity / 2);
    block_.reset(A);
    for (auto* v : {&below_, &above_, &scores_}) v->resize(A.n);
    // Columns outside the set are at zero, so it starts with those that cannot be.
    chosen_.clear();
    for (Index j = 0; j < A.n; ++j) {
      exclude(j);
      if (columns.origin(j) != 0) chosen_.push_back(j);
    }
    unsettled_ = !chosen_.empty();
    solver_.reset(scale, limits);
    admit();
    update_residual();
  }

  // Goes on from a solution to other weights and another ridge. Returns false if it
  // gives up.
  bool reweigh(const Columns& columns) {
    all_ = columns;
    for (Index j = 0; j < A_.n; ++j) exclude(j);
    bool new_ridge = false;
    for (size_t i = 0; i < members().size(); ++i) {
      const Index j = members()[i];
      new_ridge |= ridge_[i] != columns.ridge[j];
      weights_[i] = columns.weights[j];
      ridge_[i] = columns.ridge[j];
      include(j);
    }
    steps_when_pruned_ = -1;
    unsettled_ = true;
    if (!solver_.reweigh(new_ridge, steps_)) return false;
    update_residual();
    return true;
  }

  const double* residual() const { return residual_.data(); }
  double condition() { return solver_.condition(); }

  // One round, given Aᵀ·residual(). The last one admits no column. It only corrects x
  // by these correlations, which are more accurate than those of the Gram matrix.
  State advance(const double* correlation) {
    // The Gram matrix of √(2n) columns costs as much as a product with A, so fewer save
    // little. A transposed A is shared, which halves that product's cost. Beyond that
    // number, the support may double in a round.
    const Index fewest = std::ceil(std::sqrt((A_.transposed ? 1.0 : 2.0) * A_.n));
    const Index wanted = std::max(fewest, solver_.size());
    if (room() < wanted && A_.n > largest_) prune();
    choose(correlation, std::clamp<Index>(room(), 1, wanted));
    if (static_cast<Index>(chosen_.size()) > room()) return kGivenUp;
    admit();
    gathered_.clear();
    for (Index j : members()) gathered_.push_back(correlation[j]);
    solver_.set_residual(gathered_.data());
    const bool last = chosen_.empty() && !unsettled_;
    unsettled_ = false;
    if (last) return solver_.polish(gathered_.data()) ? kSolved : kGivenUp;
    if (!solver_.solve()) return kGivenUp;
    update_residual();
    return kSearching;
  }

  void read(double* x) {
    gathered_.resize(members().size());
    solver_.read(gathered_.data());
    std::fill_n(x, A_.n, 0.0);
    for (size_t i = 0; i < members().size(); ++i) x[members()[i]] = gathered_[i];
  }

 private:
  const std::vector<Index>& members() const { return block_.columns(); }
  Index room() const { return std::min(A_.n, largest_) - members().size(); }

  // Only a column outside the set has a condition to violate.
  void exclude(Index j) {
    below_[j] = all_.slope_below(j, 0);
    above_[j] = all_.slope_above(j, 0);
  }
  void include(Index j) {
    below_[j] = -kInf;
    above_[j] = kInf;
  }

  // Drops the members that are at zero. Without a step in between, the same ones could
  // come and go for ever.
  void prune() {
    if (solver_.steps_left() == steps_when_pruned_) return;
    steps_when_pruned_ = solver_.steps_left();
    std::vector<Index> kept;
    for (size_t i = 0; i < members().size(); ++i) {
      solver_.is_idle(i) ? exclude(members()[i]) : kept.push_back(i);
    }
    for (auto* v : {&weights_, &lower_, &upper_, &ridge_, &units_}) keep_only(*v, kept);
    block_.keep(kept);
    solver_.keep(kept);
  }

  // Finds the worst violators, up to `most`.
  void choose(const double* correlation, Index most) {
    violations(correlation, below_.data(), above_.data(), all_.units, A_.n,
               scores_.data());
    const double noise = solver_.roundoff();
    chosen_.resize(A_.n);
    Index count = 0;
    for (Index j = 0; j < A_.n; ++j) {
      chosen_[count] = j;
      count += scores_[j] > noise;
    }
    const Index wanted = std::min(count, most);
    std::nth_element(chosen_.begin(), chosen_.begin() + wanted, chosen_.begin() + count,
                     [&](Index a, Index b) { return scores_[a] > scores_[b]; });
    chosen_.resize(wanted);
    std::sort(chosen_.begin(), chosen_.end());
  }

  // Adds the chosen columns to the set.
  void admit() {
    for (Index j : chosen_) {
      weights_.push_back(all_.weights[j]);
      lower_.push_back(all_.lower[j]);
      upper_.push_back(all_.upper[j]);
      ridge_.push_back(all_.ridge[j]);
      units_.push_back(all_.units[j]);
      include(j);
    }
    block_.append(chosen_);
    solver_.extend(
        block_.row(0), block_.stride(), members().size(),
        {weights_.data(), lower_.data(), upper_.data(), ridge_.data(), units_.data()});
  }

  void update_residual() {
    gathered_.resize(members().size());
    solver_.read(gathered_.data());
    residual_.assign(y_, y_ + A_.m);
    block_.subtract(gathered_.data(), residual_.data());
  }

  Matrix A_ = {};
  const double* y_ = nullptr;
  Columns all_ = {};
  Index largest_ = 0, steps_ = 0, steps_when_pruned_ = 0;
  bool unsettled_ = false;  // whether the members too may violate their conditions
  std::vector<double> residual_, below_, above_, scores_;
  std::vector<Index> chosen_;

  // By member of the set.
  std::vector<double> weights_, lower_, upper_, ridge_, units_, gathered_;
  GramBlock block_;
  ActiveSet solver_;
};

}  // namespace jaxhomotopy
