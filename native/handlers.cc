// The functions that XLA calls. jaxhomotopy/_engine/predictors/native.py calls XLA.

#include "batch.h"
#include "lasso.h"
#include "support.h"
#include "xla/ffi/api/ffi.h"

namespace jaxhomotopy {
namespace {

using Matrices = ffi::AnyBuffer;
using Vectors = ffi::BufferR2<ffi::F64>;
using Scalars = ffi::BufferR1<ffi::F64>;
using Indices = ffi::BufferR2<ffi::S32>;
using Masks = ffi::BufferR2<ffi::PRED>;

ffi::Future lasso(ffi::ThreadPool pool, Matrices matrix, Indices rows, Indices starts,
                  Vectors u, Vectors means, Vectors target, Vectors weights,
                  Vectors lower, Vectors upper, Vectors ridge, Vectors units,
                  Scalars scale, ffi::Result<Vectors> x, ffi::Result<Scalars> condition,
                  Index layout, Index capacity, Index steps, Index chained) {
  const Designs designs = layout == Designs::kSparse
                              ? Designs(matrix, {rows, starts, u, means})
                              : Designs(matrix, layout);
  const LassoBatch batch = {
      designs, target,     weights,           lower,       upper, ridge, units, scale,
      *x,      *condition, {capacity, steps}, chained != 0};
  return share<LassoWorker>(pool, batch, batch.panel(), batch.chained);
}

ffi::Future support(ffi::ThreadPool pool, Matrices matrix, Vectors ridge, Masks mask,
                    Vectors rhs, ffi::Result<Vectors> x, ffi::Result<Scalars> condition,
                    Index layout, Index capacity) {
  const SupportBatch batch = {{matrix, layout}, ridge,   mask, rhs, *x,
                              *condition,       capacity};
  return share<SupportWorker>(pool, batch, kPanel);
}

}  // namespace

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxhomotopy_lasso, lasso,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<Matrices>()
                                  .Arg<Indices>()
                                  .Arg<Indices>()
                                  .Arg<Vectors>()
                                  .Arg<Vectors>()
                                  .Arg<Vectors>()
                                  .Arg<Vectors>()
                                  .Arg<Vectors>()
                                  .Arg<Vectors>()
                                  .Arg<Vectors>()
                                  .Arg<Vectors>()
                                  .Arg<Scalars>()
                                  .Ret<Vectors>()
                                  .Ret<Scalars>()
                                  .Attr<Index>("layout")
                                  .Attr<Index>("capacity")
                                  .Attr<Index>("steps")
                                  .Attr<Index>("chained"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxhomotopy_support, support,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<Matrices>()
                                  .Arg<Vectors>()
                                  .Arg<Masks>()
                                  .Arg<Vectors>()
                                  .Ret<Vectors>()
                                  .Ret<Scalars>()
                                  .Attr<Index>("layout")
                                  .Attr<Index>("capacity"));

#pragma GCC visibility pop

}  // namespace jaxhomotopy
