// An active-set method for the lasso on a Gram matrix G:
//
//     minimise  ½ xᵀGx - bᵀx + Σ weightⱼ|xⱼ| + ½ Σ ridgeⱼ xⱼ²   over lower ≤ x ≤ upper.
//
// As in the Python engine, a coefficient is pinned at a breakpoint of its penalty, or
// free on the segment between two. The free ones are always optimal given the others.
// A step moves one pinned coefficient that violates its optimality condition, and the
// free ones with it, until the violation is gone. Any that reaches the end of its
// segment on the way is pinned. Each step lowers the objective.
//
// Unlike a homotopy, this may take the violators in any order. So one pass over the
// Gram rows serves several steps.

#pragma once

#include <vector>

#include "factor.h"
#include "kernels.h"

namespace jaxhomotopy {

// Arrays with one entry a column. A unit is the reciprocal of the column's norm, or 0.
struct Columns {
  const double *weights, *lower, *upper, *ridge, *units;

  double origin(Index j) const { return std::min(std::max(0.0, lower[j]), upper[j]); }

  // The penalty's slopes on either side of x. Beyond a bound they are infinite.
  double slope_above(Index j, double x) const {
    return x < upper[j] ? (x < 0 ? -weights[j] : weights[j]) : kInf;
  }
  double slope_below(Index j, double x) const {
    return x > lower[j] ? (x > 0 ? weights[j] : -weights[j]) : -kInf;
  }
};

struct Limits {
  Index capacity, steps;
};

class ActiveSet {
 public:
  // Starts a problem that has no columns yet. `scale` is ‖y‖.
  void reset(double scale, Limits limits) {
    scale_ = scale;
    limits_ = limits;
    n_ = size_ = 0;
    length_ = 0;
    factor_.clear();
    for (auto* v : {&values_, &slopes_, &lows_, &highs_, &overlap_, &direction_}) {
      v->resize(padded(limits.capacity));
    }
    index_.resize(limits.capacity);
    rows_.resize(limits.capacity);
  }

  // Grows the problem to `n` columns, of which the new ones are at their origins.
  void extend(const double* gram, Index stride, Index n, const Columns& columns) {
    gram_ = gram;
    stride_ = stride;
    columns_ = columns;
    for (auto* v : {&x_, &linear_, &correlation_, &below_, &above_}) v->resize(n);
    scores_.assign((n + kClasses - 1) / kClasses * kClasses, 0.0);
    for (Index j = n_; j < n; ++j) place(j, columns.origin(j));
    n_ = n;
    for (Index i = 0; i < size_; ++i) rows_[i] = row(index_[i]);
  }

  // Whether column j is pinned at zero, so that the problem can do without it.
  bool is_idle(Index j) const {
    return x_[j] == 0 && (below_[j] > -kInf || above_[j] < kInf);
  }

  // Drops idle columns, all but those at some rising positions. `extend` must follow.
  void keep(const std::vector<Index>& kept) {
    for (auto* v : {&x_, &linear_, &below_, &above_}) keep_only(*v, kept);
    for (Index i = 0; i < size_; ++i) {
      index_[i] = std::lower_bound(kept.begin(), kept.end(), index_[i]) - kept.begin();
    }
    n_ = kept.size();
  }

  // Makes the free coefficients optimal again after the weights have changed, and
  // perhaps the ridge. `set_residual` must follow. Returns false if it gives up.
  bool reweigh(bool new_ridge, Index steps) {
    limits_.steps = steps;
    if (new_ridge && !refactor()) return false;
    for (Index j = 0; j < n_; ++j) place(j, x_[j]);
    std::copy_n(linear_.data(), n_, correlation_.data());
    add_rows(correlation_.data(), n_, rows_.data(), values_.data(), size_, -1);
    for (Index i = 0; i < size_; ++i) {
      const Index j = index_[i];
      const bool positive = values_[i] > 0 || (values_[i] == 0 && highs_[i] > 0);
      release(i, j, positive ? columns_.weights[j] : -columns_.weights[j]);
      overlap_[i] = correlation_[j] - columns_.ridge[j] * values_[i] - slopes_[i];
    }
    // Newton steps, each as far as the first end of a segment.
    while (true) {
      factor_.solve(overlap_.data(), direction_.data());
      double step = 1;
      const Index leaving = ratio_test(-1, step);
      for (Index i = 0; i < size_; ++i) {
        values_[i] += step * direction_[i];
        overlap_[i] *= 1 - step;
      }
      if (leaving < 0) return true;
      leave(leaving, direction_[leaving] < 0 ? lows_[leaving] : highs_[leaving]);
    }
  }

  // Defines b as that which gives the present x these values of b - Gx.
  void set_residual(const double* residual) {
    for (Index j = 0; j < n_; ++j) {
      linear_[j] = residual[j] - columns_.ridge[j] * x_[j];
    }
    add_rows(linear_.data(), n_, rows_.data(), values_.data(), size_, 1);
  }

  // Defines b, before the first step.
  void set_target(const double* b) {
    std::copy_n(b, n_, linear_.data());
    for (Index j = 0; j < n_; ++j) shift(j, -x_[j]);
  }

  // Steps to the optimum. Returns false if it gives up, at some point within the
  // bounds.
  bool solve() {
    for (int refinements = 0; refinements < kRefinements;) {
      std::copy_n(linear_.data(), n_, correlation_.data());
      add_rows(correlation_.data(), n_, rows_.data(), values_.data(), size_, -1);
      const double imbalance = rebalance();
      if (!(imbalance < kInf)) return false;

      // A copy of a free column shares its imbalance, and must not take its place.
      const double noise = roundoff() + 2 * imbalance;
      violations(correlation_.data(), below_.data(), above_.data(), columns_.units, n_,
                 scores_.data());
      double best[kClasses], positions[kClasses];
      class_maxima(scores_.data(), scores_.size(), best, positions);
      const double worst = *std::max_element(best, best + kClasses);
      const Index steps_before = limits_.steps;
      while (true) {
        double* next = std::max_element(best, best + kClasses);
        if (!(*next > std::max(noise, kShare * worst))) break;
        const double least = std::max(noise, kShare * *next);
        if (!enter(static_cast<Index>(positions[next - best]), least)) return false;
        *next = 0;
      }
      if (limits_.steps < steps_before) continue;
      if (imbalance <= roundoff() && worst <= noise) break;
      ++refinements;
    }
    return true;
  }

  // `solve`, at a point that is all but optimal and has these values of b - Gx. If the
  // support stands, the Newton step is taken from them directly. The round trip through
  // b would cost as many digits as G's condition number has.
  bool polish(const double* residual) {
    for (Index i = 0; i < size_; ++i) {
      const Index j = index_[i];
      overlap_[i] = residual[j] - columns_.ridge[j] * values_[i] - slopes_[i];
    }
    factor_.solve(overlap_.data(), direction_.data());
    polished_.resize(size_);
    for (Index i = 0; i < size_; ++i) polished_[i] = moved(i);
    const Index steps_before = limits_.steps;
    if (!solve()) return false;
    if (limits_.steps == steps_before)
      std::copy_n(polished_.data(), size_, values_.data());
    return true;
  }

  // Writes the coefficients. Those within round-off of a breakpoint are put on it.
  void read(double* x) const {
    std::copy_n(x_.data(), n_, x);
    for (Index i = 0; i < size_; ++i) {
      const double negligible = 4 * kEps * scale_ * columns_.units[index_[i]] *
                                rows_[i][index_[i]] / curvature(index_[i]);
      double value = std::abs(values_[i]) > negligible ? values_[i] : 0;
      if (value <= lows_[i] + negligible) value = lows_[i];
      if (value >= highs_[i] - negligible) value = highs_[i];
      x[index_[i]] = value;
    }
  }

  // A bound on the norm of the free columns' inverse Hessian, at a unit diagonal.
  double condition() {
    for (Index i = 0; i < size_; ++i) overlap_[i] = curvature(index_[i]);
    return factor_.condition(overlap_.data());
  }

  Index size() const { return size_; }
  Index steps_left() const { return limits_.steps; }

  // The violation, for a unit column, that rounding explains.
  double roundoff() const { return kEps * (8 * scale_ + 2 * length_); }

 private:
  // A violator is taken if it has this share of the worst violation, and keeps this
  // share of its own through the steps before it. Weaker ones tend to leave again.
  static constexpr double kShare = 0.5;
  // Newton steps that have not reached round-off by now never will.
  static constexpr int kRefinements = 3;

  const double* row(Index j) const { return gram_ + j * stride_; }
  double curvature(Index j) const { return row(j)[j] + columns_.ridge[j]; }

  void place(Index j, double x) {
    x_[j] = x;
    below_[j] = columns_.slope_below(j, x);
    above_[j] = columns_.slope_above(j, x);
  }

  // The ends of the segment on which column j's penalty has this slope.
  double low_end(Index j, double slope) const {
    return slope > 0 ? std::max(columns_.lower[j], 0.0) : columns_.lower[j];
  }
  double high_end(Index j, double slope) const {
    return slope < 0 ? std::min(columns_.upper[j], 0.0) : columns_.upper[j];
  }

  // Makes column j free on that segment.
  void release(Index slot, Index j, double slope) {
    index_[slot] = j;
    rows_[slot] = row(j);
    slopes_[slot] = slope;
    lows_[slot] = low_end(j, slope);
    highs_[slot] = high_end(j, slope);
    x_[j] = 0;
    below_[j] = -kInf;
    above_[j] = kInf;
  }

  bool refactor() {
    factor_.clear();
    for (Index i = 0; i < size_; ++i) {
      for (Index j = 0; j < i; ++j) overlap_[j] = rows_[i][index_[j]];
      if (!factor_.border(overlap_.data(), curvature(index_[i]), direction_.data())) {
        return false;
      }
    }
    return true;
  }

  // Adds a multiple of the Hessian's column j to the linear term.
  void shift(Index j, double amount) {
    if (amount == 0) return;
    const double* gram_row = row(j);
    add_rows(linear_.data(), n_, &gram_row, &amount, 1, 1);
    linear_[j] += columns_.ridge[j] * amount;
  }

  void pin(Index j, double x) {
    place(j, x);
    shift(j, -x);
  }

  // A free coefficient after a whole step, within its segment.
  double moved(Index i) const {
    return std::min(std::max(values_[i] + direction_[i], lows_[i]), highs_[i]);
  }

  // Removes by a Newton step what rounding has left of the free columns' violations.
  // Returns the largest of them, or NaN if the arithmetic has failed.
  double rebalance() {
    double largest = 0, square = 0;
    for (Index i = 0; i < size_; ++i) {
      const Index j = index_[i];
      overlap_[i] = correlation_[j] - columns_.ridge[j] * values_[i] - slopes_[i];
      largest = std::max(largest, std::abs(overlap_[i]) * columns_.units[j]);
      square += values_[i] * values_[i] * rows_[i][j];
    }
    length_ = std::sqrt(square);
    factor_.solve(overlap_.data(), direction_.data());
    for (Index i = 0; i < size_; ++i) values_[i] = moved(i);
    return largest + 0 * length_;
  }

  // Takes a step with column j, if its violation is still above `least`.
  bool enter(Index j, double least) {
    double correlation = linear_[j];
    for (Index i = 0; i < size_; ++i) {
      overlap_[i] = rows_[i][j];
      correlation -= overlap_[i] * values_[i];
    }
    const bool rises = correlation > above_[j];
    const double sign = rises ? 1 : -1, slope = rises ? above_[j] : below_[j];
    double violation = sign * (correlation - slope), x = x_[j];
    if (!(violation * columns_.units[j] > least)) return true;

    const double low = low_end(j, slope), high = high_end(j, slope);
    shift(j, x);
    while (true) {
      const double schur_complement =
          curvature(j) - factor_.solve(overlap_.data(), direction_.data());
      // A dependent column moves at no cost, until it displaces a free one.
      const bool independent = schur_complement > kDependence * curvature(j);
      const double whole = independent ? violation / schur_complement : kInf;
      double step = std::min(whole, rises ? high - x : x - low);
      const Index leaving = ratio_test(sign, step);
      const bool joins = leaving < 0 && step == whole;
      if (--limits_.steps < 0 || !(step < kInf) ||
          (joins && size_ == limits_.capacity)) {
        pin(j, x);
        return false;
      }
      for (Index i = 0; i < size_; ++i) values_[i] -= sign * step * direction_[i];
      x += sign * step;
      if (leaving >= 0) {
        violation = std::max(violation - step * schur_complement, 0.0);
        leave(leaving,
              sign * direction_[leaving] > 0 ? lows_[leaving] : highs_[leaving]);
        continue;
      }
      if (!joins) {
        pin(j, rises ? high : low);
        return true;
      }
      factor_.append(direction_.data(), schur_complement);
      values_[size_] = x;
      release(size_++, j, slope);
      return true;
    }
  }

  // Shortens `step` to where a free coefficient first meets the end of its segment.
  // Returns that slot, or -1.
  Index ratio_test(double sign, double& step) const {
    Index leaving = -1;
    for (Index i = 0; i < size_; ++i) {
      const double rate = sign * direction_[i], reached = values_[i] - step * rate;
      if (reached < lows_[i] || reached > highs_[i]) {
        step = std::max((values_[i] - (rate > 0 ? lows_[i] : highs_[i])) / rate, 0.0);
        leaving = i;
      }
    }
    return leaving;
  }

  void leave(Index slot, double x) {
    pin(index_[slot], x);
    factor_.remove(slot);
    const auto close_up = [&](auto& v) {
      std::copy(v.begin() + slot + 1, v.begin() + size_, v.begin() + slot);
    };
    for (auto* v : {&values_, &slopes_, &lows_, &highs_, &overlap_}) close_up(*v);
    close_up(index_);
    close_up(rows_);
    --size_;
  }

  const double* gram_ = nullptr;
  Index stride_ = 0, n_ = 0, size_ = 0;
  Columns columns_ = {};
  Limits limits_ = {};
  double scale_ = 0, length_ = 0;  // ‖y‖, and the norm of x for unit columns

  // By column. `x_` is the pinned part of x, and `linear_` is b less its Hessian
  // product. A pinned column is optimal while its correlation is in [below, above].
  std::vector<double> x_, linear_, correlation_, below_, above_, scores_;

  // By slot, for the free columns.
  std::vector<Index> index_;
  std::vector<const double*> rows_;
  std::vector<double> values_, slopes_, lows_, highs_, overlap_, direction_, polished_;
  InverseFactor factor_;
};

}  // namespace jaxhomotopy
