// The inverse M of the Cholesky factor of the free columns' Hessian H, so H⁻¹ = MᵀM.
//
// A solve is then two products, which vectorise. Substitution in a small triangle does
// not, since each entry waits for the one before.

#pragma once

#include <vector>

#include "kernels.h"

namespace jaxhomotopy {

// A Schur complement below this share of the curvature has too few correct digits.
constexpr double kDependence = 1e4 * kEps;

class InverseFactor {
 public:
  void clear() {
    size_ = 0;
    entries_.clear();
  }

  // out = H⁻¹v. Returns vᵀH⁻¹v. Both vectors need room for their padding.
  double solve(double* v, double* out) const {
    std::fill(v + size_, v + padded(size_), 0.0);
    return triangle_products(entries_.data(), size_, v, out);
  }

  // Borders H with a column g, given H⁻¹g and the column's Schur complement.
  void append(const double* solved, double schur_complement) {
    entries_.resize(offset(padded(size_ + 1)));
    double *last = row(size_), diagonal = 1 / std::sqrt(schur_complement);
    for (Index j = 0; j < size_; ++j) last[j] = -solved[j] * diagonal;
    last[size_++] = diagonal;
  }

  // Borders H with a column g and its diagonal entry, unless it is dependent.
  bool border(double* g, double diagonal, double* scratch) {
    const double schur_complement = diagonal - solve(g, scratch);
    if (!(schur_complement > kDependence * diagonal)) return false;
    append(scratch, schur_complement);
    return true;
  }

  // Rotations gather column `slot` of M in one row, and the other rows are the factor
  // of H without that column.
  void remove(Index slot) {
    carry_.assign(size_, 0.0);
    std::copy_n(row(slot), slot, carry_.data());
    double length = row(slot)[slot], square = length * length;
    for (Index i = slot + 1; i < size_; ++i) {
      const double* from = row(i);
      square += from[slot] * from[slot];
      const double longer = std::sqrt(square);
      const double cosine = length / longer, sine = from[slot] / longer;
      rotate(from, carry_.data(), row(i - 1), slot, cosine, sine);
      rotate(from + slot + 1, carry_.data() + slot, row(i - 1) + slot, i - slot, cosine,
             sine);
      length = longer;
    }
    --size_;
    std::fill_n(row(size_), size_ + 1, 0.0);
  }

  // A bound on the norm of H⁻¹ once H is scaled to a unit diagonal: twice its trace.
  // The factor of 2 covers the error of M, unless that is large and the bound is inf.
  double condition(const double* diagonal) const {
    double trace = 0;
    for (Index i = 0; i < size_; ++i) {
      const double* entry = entries_.data() + offset(i);
      for (Index j = 0; j <= i; ++j) trace += entry[j] * entry[j] * diagonal[j];
    }
    return 2 * trace * kDependence < 1 ? 2 * trace : kInf;
  }

 private:
  // Rows come in fours of one length, a multiple of four, and are padded with zeros.
  static Index offset(Index i) { return (i / 4 + 1) * (8 * (i / 4) + 4 * (i % 4)); }
  double* row(Index i) { return entries_.data() + offset(i); }

  Index size_ = 0;
  std::vector<double> entries_, carry_;
};

}  // namespace jaxhomotopy
