// Guesses at the solutions of a batch of lasso problems.

#pragma once

#include <vector>

#include "active_set.h"
#include "batch.h"
#include "working_set.h"

namespace jaxhomotopy {

struct LassoBatch {
  Designs designs;
  Input target, weights, lower, upper, ridge, units, scale;
  Output x, condition;
  Limits limits;
  bool chained;  // the lanes differ only in weights and ridge, and each starts the next

  // How many lanes gain from being solved together.
  Index panel() const {
    return designs.entries.lanes == 1 && !designs.sparsity && !chained ? kPanel : 1;
  }

  bool is_consistent() const {
    bool fits = designs.fits(x.lanes) && target.fits(x.lanes, designs.m) &&
                scale.fits(x.lanes, 1) && x.size == designs.n &&
                condition.lanes == x.lanes && limits.capacity >= 0;
    for (const Input& input : {weights, lower, upper, ridge, units}) {
      fits = fits && input.fits(x.lanes, designs.n);
    }
    for (Index lanes :
         {designs.entries.lanes, target.lanes, lower.lanes, upper.lanes, units.lanes}) {
      fits = fits && (!chained || (lanes == 1 && designs.layout != Designs::kGram));
    }
    return fits;
  }

  Columns columns(Index lane) const {
    return {weights[lane], lower[lane], upper[lane], ridge[lane], units[lane]};
  }

  // Under vanishing weights many fits may be optimal. The one of least ℓ1 norm is
  // wanted, and only the homotopy finds it, unless there is nothing to fit.
  bool is_well_posed(Index lane) const {
    const Columns c = columns(lane);
    const double negligible = 1e6 * kEps * *scale[lane];
    bool trivial = true;
    for (Index j = 0; j < designs.n; ++j) {
      const double weight = c.weights[j] * c.units[j];
      if (c.ridge[j] > 0 || (negligible < weight && weight < kInf)) return true;
      trivial = trivial && (c.units[j] == 0 || *scale[lane] == 0);
    }
    return trivial;
  }

  void give_up(Index lane) const {
    for (Index j = 0; j < designs.n; ++j) x[lane][j] = columns(lane).origin(j);
    *condition[lane] = kNaN;
  }

  template <typename Solver>
  void report(Index lane, Solver& solver, bool solved) const {
    *condition[lane] = solved ? solver.condition() : kNaN;
    // Steps along nearly dependent columns can leave a worse start than the origin.
    if (!(*condition[lane] < kInf)) return give_up(lane);
    solver.read(x[lane]);
  }
};

// One thread's buffers, which serve lane after lane.
class LassoWorker {
 public:
  explicit LassoWorker(const LassoBatch& batch) : batch_(batch) {}

  // The lanes must share their design, and be at most `kPanel` unless they are chained.
  void solve(Index first, Index last) {
    const Matrix A = batch_.designs[first];
    searching_.clear();
    if (batch_.chained) return walk(A, first, last);
    for (Index lane = first; lane < last; ++lane) {
      const Columns columns = batch_.columns(lane);
      const double *target = batch_.target[lane], scale = *batch_.scale[lane];
      if (!batch_.is_well_posed(lane)) {
        batch_.give_up(lane);
      } else if (batch_.designs.layout == Designs::kGram) {
        solver_.reset(scale, batch_.limits);
        solver_.extend(A.entries, A.n, A.n, columns);
        solver_.set_target(target);
        batch_.report(lane, solver_, solver_.solve());
      } else {
        set(lane).reset(A, target, columns, scale, batch_.limits);
        searching_.push_back(lane);
      }
    }
    search(A);
  }

 private:
  // Solves each lane from the last, with one working set and one factor.
  void walk(const Matrix& A, Index first, Index last) {
    bool started = false, lost = false;
    for (Index lane = first; lane < last; ++lane) {
      const Columns columns = batch_.columns(lane);
      if (lost || !batch_.is_well_posed(lane)) {
        batch_.give_up(lane);
        continue;
      }
      if (!started || !set(lane).reweigh(columns)) {
        set(lane).reset(A, batch_.target[lane], columns, *batch_.scale[lane],
                        batch_.limits);
      }
      started = true;
      searching_.push_back(lane);
      search(A);
      // Smaller penalties would only be harder.
      lost = std::isnan(*batch_.condition[lane]);
    }
  }

  // Working sets go in step, so that one pass over A serves them all.
  void search(const Matrix& A) {
    while (!searching_.empty()) {
      correlate(A);
      size_t remaining = 0;
      for (size_t i = 0; i < searching_.size(); ++i) {
        const Index lane = searching_[i];
        const WorkingSet::State state = set(lane).advance(&correlations_[i * A.n]);
        if (state == WorkingSet::kSearching) {
          searching_[remaining++] = lane;
        } else {
          batch_.report(lane, set(lane), state == WorkingSet::kSolved);
        }
      }
      searching_.resize(remaining);
    }
  }

  WorkingSet& set(Index lane) { return sets_[lane % batch_.panel()]; }

  // Aᵀr for each lane that is still searching.
  void correlate(const Matrix& A) {
    if (A.is_sparse()) {
      correlations_.resize(A.n);
      return A.correlate(set(searching_[0]).residual(), correlations_.data());
    }
    const Index count = searching_.size();
    const double* residuals[kPanel];
    for (Index i = 0; i < count; ++i) residuals[i] = set(searching_[i]).residual();
    correlations_.assign(count * A.n, 0.0);
    if (A.transposed) {
      columns_.resize(A.n);
      for (Index j = 0; j < A.n; ++j) columns_[j] = A.entries + j * A.m;
      inner_products(residuals, count, columns_.data(), A.n, A.m, correlations_.data(),
                     A.n);
      return;
    }
    for (Index i = 0; i < count; ++i) {
      double* out = &correlations_[i * A.n];
      A.narrow ? add_matrix_rows(out, A.n, A.narrow, residuals[i], A.m)
               : add_matrix_rows(out, A.n, A.entries, residuals[i], A.m);
    }
  }

  const LassoBatch& batch_;
  ActiveSet solver_;
  WorkingSet sets_[kPanel];
  std::vector<Index> searching_;
  std::vector<const double*> columns_;
  std::vector<double> correlations_;
};

}  // namespace jaxhomotopy
