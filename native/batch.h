// The operands of a batch, and how its lanes are shared among XLA's threads.

#pragma once

#include <atomic>
#include <memory>
#include <new>

#include "gram_block.h"
#include "kernels.h"
#include "xla/ffi/api/ffi.h"

namespace jaxhomotopy {

namespace ffi = xla::ffi;

// An array whose first axis has one entry for each lane, or one for all.
template <typename T>
struct Operand {
  template <typename Buffer>
  Operand(const Buffer& buffer)
      : data(buffer.typed_data()),
        lanes(buffer.dimensions()[0]),
        size(lanes ? buffer.element_count() / lanes : 0) {}

  T* operator[](Index lane) const { return data + (lanes > 1 ? lane * size : 0); }
  bool fits(Index all, Index length) const {
    return (lanes == 1 || lanes == all) && size == length;
  }

  T* data;
  Index lanes, size;
};

using Input = Operand<const double>;
using Output = Operand<double>;

// The design of each lane, as AᵀA, A or Aᵀ.
struct Designs {
  enum Layout : Index { kGram, kRows, kColumns };

  Designs(const ffi::BufferR3<ffi::F64>& buffer, Index layout)
      : entries(buffer),
        layout(Layout{layout}),
        m(buffer.dimensions()[layout == kColumns ? 2 : 1]),
        n(buffer.dimensions()[layout == kColumns ? 1 : 2]) {}

  Matrix operator[](Index lane) const {
    return {entries[lane], m, n, layout == kColumns};
  }
  bool fits(Index lanes) const {
    return m > 0 && n > 0 && entries.fits(lanes, m * n) && (layout != kGram || m == n);
  }

  Input entries;
  Layout layout;
  Index m, n;
};

// Has each thread's `Worker` take groups of up to `most` lanes until none is left.
// No thread waits for another: the last to finish completes the future.
template <typename Worker, typename Batch>
ffi::Future share(ffi::ThreadPool pool, const Batch& batch, Index most) {
  const Index lanes = batch.x.lanes;
  const Index threads = std::max<Index>(std::min<Index>(pool.num_threads(), lanes), 1);
  const Index group = std::clamp<Index>(lanes / threads, 1, most);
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
