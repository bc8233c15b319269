// The operands of a batch, and how its lanes are shared among XLA's threads.

#pragma once

#include <atomic>
#include <memory>
#include <new>
#include <optional>

#include "kernels.h"
#include "matrix.h"
#include "xla/ffi/api/ffi.h"

namespace jaxhomotopy {

namespace ffi = xla::ffi;

// The length of an axis, or zero if there is none.
template <typename Buffer>
Index extent(const Buffer& buffer, size_t axis) {
  return axis < buffer.dimensions().size() ? buffer.dimensions()[axis] : 0;
}

// An array whose first axis has one entry for each lane, or one for all.
template <typename T>
struct Operand {
  Operand(T* data, Index lanes, Index size) : data(data), lanes(lanes), size(size) {}

  template <typename Buffer>
  Operand(const Buffer& buffer)
      : data(static_cast<T*>(buffer.untyped_data())),
        lanes(extent(buffer, 0)),
        size(lanes ? buffer.element_count() / lanes : 0) {}

  template <typename U>
  Operand<U> as() const {
    return {static_cast<U*>(data), lanes, size};
  }

  T* operator[](Index lane) const { return data + (lanes > 1 ? lane * size : 0); }
  bool fits(Index all, Index length) const {
    return (lanes == 1 || lanes == all) && size == length;
  }

  T* data;
  Index lanes, size;
};

using Input = Operand<const double>;
using Output = Operand<double>;

// What a sparse `Matrix` has beside its entries.
struct Sparsity {
  Operand<const std::int32_t> rows, starts;
  Input u, means;
};

// The design of each lane, as AᵀA, A, Aᵀ or a sparse A.
struct Designs {
  enum Layout : Index { kGram, kRows, kColumns, kSparse };

  Designs(const ffi::AnyBuffer& buffer, Index layout)
      : entries(buffer),
        type(buffer.element_type()),
        layout(Layout{layout}),
        m(extent(buffer, layout == kColumns ? 2 : 1)),
        n(extent(buffer, layout == kColumns ? 1 : 2)) {}

  Designs(const ffi::AnyBuffer& buffer, const Sparsity& sparsity)
      : entries(buffer),
        type(buffer.element_type()),
        layout(kSparse),
        m(sparsity.u.size),
        n(sparsity.means.size),
        sparsity(sparsity) {}

  Matrix operator[](Index lane) const {
    if (type == ffi::F32) {
      return {nullptr, m, n, false, entries.as<const float>()[lane]};
    }
    const double* values = entries.as<const double>()[lane];
    if (!sparsity) return {values, m, n, layout == kColumns};
    const auto& [rows, starts, u, means] = *sparsity;
    return {values,       m,       n,          false, nullptr, rows[lane],
            starts[lane], u[lane], means[lane]};
  }

  bool fits(Index lanes) const {
    if (m <= 0 || n <= 0) return false;
    if (type != ffi::F64 && (type != ffi::F32 || layout != kRows)) return false;
    if (!sparsity) return entries.fits(lanes, m * n) && (layout != kGram || m == n);
    const auto& [rows, starts, u, means] = *sparsity;
    const Index count = entries.lanes;
    bool fits = entries.fits(lanes, rows.size) && rows.fits(count, entries.size) &&
                starts.fits(count, n + 1) && u.fits(count, m) && means.fits(count, n);
    for (Index i = 0; i < count; ++i) fits = fits && (*this)[i].is_in_range(rows.size);
    return fits;
  }

  Operand<const void> entries;
  ffi::DataType type;
  Layout layout;
  Index m, n;
  std::optional<Sparsity> sparsity;
};

// Has each thread's `Worker` take groups of up to `most` lanes until none is left.
// If they are `chained`, one takes them all.
// No thread waits for another: the last to finish completes the future.
template <typename Worker, typename Batch>
ffi::Future share(ffi::ThreadPool pool, const Batch& batch, Index most,
                  bool chained = false) {
  const Index lanes = batch.x.lanes;
  const Index threads =
      chained ? 1 : std::max<Index>(std::min<Index>(pool.num_threads(), lanes), 1);
  const Index group = std::clamp<Index>(lanes / threads, 1, chained ? lanes + 1 : most);
  ffi::CountDownPromise done(threads);
  ffi::Future future(done);
  if (!batch.is_consistent()) {
    done.CountDown(threads, ffi::Error::InvalidArgument("The operands do not fit."));
    return future;
  }
  auto task = [=, next = std::make_shared<std::atomic<Index>>(0)]() mutable {
    Worker worker(batch);
    for (Index first; (first = next->fetch_add(group)) < lanes;) {
      const Index last = std::min(first + group, lanes);
      try {
        worker.solve(first, last);
      } catch (const std::bad_alloc&) {
        for (Index lane = first; lane < last; ++lane) batch.give_up(lane);
      }
    }
    done.CountDown();
  };
  for (Index i = 1; i < threads; ++i) pool.Schedule(decltype(task)(task));
  task();
  return future;
}

}  // namespace jaxhomotopy
