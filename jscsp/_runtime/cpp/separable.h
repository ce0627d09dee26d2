// A separable filter over a box of the extended signal, one axis after another, a few rows at a
// time. No padded copy of the signal exists.
#pragma once

#include <numeric>

#include "grid.h"
#include "tap_sums.h"

namespace jscsp {

// Reads samples of type T, and sums in W.
template <class T, class W>
class Separable {
 public:
  explicit Separable(const Grid& grid)
      : grid_(grid), strides_(strides_of(grid.lengths, grid.channels)), axes_(grid.rank()) {}

  // `kernels` has one for each axis. `out` is the box's first sample in an array of `out_strides`.
  void run(const T* x, const Kernel<W>* kernels, const Box& box, W* out,
           const Indices& out_strides) {
    end_ = x + (strides_[0] * grid_.lengths[0]);
    Index slab = grid_.channels;
    for (Index a = grid_.rank() - 1; a >= 0; --a) {
      Axis& axis = axes_[a];
      axis.kernel = kernels + a;
      axis.size = box.size[a];
      axis.slab = slab;
      axis.out_stride = out_strides[a];
      find_sources(a, box.start[a] - kernels[a].radius());
      slab = times(slab, axis.cover);
      x += axis.lowest * strides_[a];
    }
    axes_[0].outside = static_cast<W>(static_cast<T>(grid_.cval));
    for (Index a = 1; a < grid_.rank(); ++a) axes_[a].outside = filtered_outside(axes_[a - 1]);
    find_runs();
    pass(0, x, out);
  }

 private:
  static constexpr Index kRows = 32;
  static constexpr Index kInPlace = 8;
  static constexpr Index kLine = kWidestVector / sizeof(W);
  static constexpr Index kColumns = 16 * kLine;
  // An odd number of cache lines, so that the rows of a column fall into different sets.
  static constexpr Index kPitch = kColumns + kLine;

  struct Axis {
    const Kernel<W>* kernel;
    Indices sources;      // the sample that each position reads, counted from `lowest`
    Index begin, end;     // the range of positions that lie inside the signal
    Index lowest, cover;  // the first sample that is read, and how many follow from it
    Index size, out_stride;
    Index slab;  // how many samples are read along the later axes
    W outside;   // cval after the earlier axes' kernels
    Scratch<W> slabs;

    [[nodiscard]] Index inside() const { return end - begin; }
  };

  void find_sources(Index a, Index first) {
    Axis& axis = axes_[a];
    axis.sources.resize(axis.size + (2 * axis.kernel->radius()));
    const Index end = first + length(axis.sources);
    axis.begin = std::clamp<Index>(-first, 0, end - first);
    axis.end = std::clamp<Index>(grid_.lengths[a] - first, axis.begin, end - first);
    Index lowest = std::clamp<Index>(first, 0, grid_.lengths[a] - 1);
    Index highest = std::clamp<Index>(end - 1, 0, grid_.lengths[a] - 1);
    const auto outer = [&](const auto& visit) {
      for (Index at = first; at < first + axis.begin; ++at) visit(at);
      for (Index at = first + axis.end; at < end; ++at) visit(at);
    };
    outer([&](Index at) {
      const Index source = grid_.source(a, at);
      if (source != kOutside) lowest = std::min(lowest, source);
      highest = std::max(highest, source);
    });
    std::iota(axis.sources.begin(), axis.sources.end(), first - lowest);
    outer([&](Index at) {
      const Index source = grid_.source(a, at);
      axis.sources[at - first] = source == kOutside ? kOutside : source - lowest;
    });
    axis.lowest = lowest;
    axis.cover = highest - lowest + 1;
  }

  // The first pass reads its slabs from the signal, where they lie in several runs.
  void find_runs() {
    Index a = grid_.rank() - 1;
    while (a > 1 && axes_[a].cover == grid_.lengths[a]) --a;
    runs_.assign(1, 0);
    while (--a > 0) {
      const Index known = length(runs_);
      for (Index k = known; k < known * axes_[a].cover; ++k) {
        runs_.push_back(runs_[k - known] + strides_[a]);
      }
    }
  }

  // By the same sums as the samples, so that a signal equal to cval has no edge.
  W filtered_outside(const Axis& axis) {
    if (grid_.cval == 0) return 0;
    const Index size = (kBlock + (2 * axis.kernel->radius())) * kLine;
    std::array<W, kBlock * kLine> sums;
    std::fill_n(stage_.hold(size), size, axis.outside);
    sum_down(grid_.vector_bytes, *axis.kernel, stage_.hold(size), kLine, sums.data(), kLine, 1, 1);
    return sums[0];
  }

  template <class S>
  void pass(Index a, S* in, W* out) {  // NOLINT(misc-no-recursion): once for each axis
    if (a == grid_.rank()) return copy(in, grid_.channels, out);
    Axis& axis = axes_[a];
    if (a == grid_.rank() - 1 && grid_.channels < kColumns) return last_pass(axis, in, out);
    // Room for the last pass to extend each line where it lies.
    const Index lines = a == grid_.rank() - 2 && grid_.channels < kColumns ? 1 : 0;
    const Axis& last = axes_.back();
    const Index room = lines * (length(last.sources) - last.inside()) * grid_.channels;
    const Index lead = (parts(room, kLine) + lines) * kLine;
    const Index pitch = ((2 * parts(axis.slab + (2 * lead), 2 * kLine)) + kBlock + 1) * kLine;
    const Index group = group_size(axis);
    W* slabs = axis.slabs.hold(times(parts(group, kBlock) * kBlock, pitch)) + lead;
    for (Index first = 0; first < axis.size; first += group) {
      const Index rows = std::min(group, axis.size - first);
      sum_rows(a, first, rows, in, slabs, pitch);
      if (lines > 0 && room == 0 && last.size * grid_.channels <= 2 * kLine) {
        sum_along_short(grid_.vector_bytes, *last.kernel, slabs, pitch, grid_.channels,
                        out + (first * axis.out_stride), axis.out_stride, rows,
                        last.size * grid_.channels);
        continue;
      }
      for (Index row = 0; row < rows; ++row) {
        pass<W>(a + 1, slabs + (row * pitch), out + ((first + row) * axis.out_stride));
      }
    }
  }

  // A short kernel reads so few rows at a time that they can stay where they are.
  [[nodiscard]] static bool reads_in_place(const Axis& axis) {
    return axis.kernel->radius() <= kInPlace && axis.size > kRows / 2 && std::is_same_v<T, W>;
  }

  [[nodiscard]] static Index group_size(const Axis& axis) {
    if (reads_in_place(axis)) return kBlock;
    return axis.size < kRows + (kRows / 2) ? axis.size : kRows;
  }

  template <class S>
  void sum_rows(Index a, Index first, Index rows, const S* in, W* out, Index pitch) {
    const Axis& axis = axes_[a];
    const Index stride = a == 0 ? strides_[0] : axis.slab;
    const Index run = a == 0 ? axis.slab / length(runs_) : axis.slab;
    const Index* sources = axis.sources.data() + first;
    const Index count = rows + (2 * axis.kernel->radius());
    Index at = 0;
    if constexpr (std::is_same_v<S, W>) {
      if (reads_in_place(axis) && run == axis.slab && first >= axis.begin &&
          first + kBlock + count - rows <= axis.end) {
        at = run / kLine * kLine;
        sum_down(grid_.vector_bytes, *axis.kernel, in + (*sources * stride), stride, out, pitch,
                 rows, at);
      }
    }
    // Otherwise what the rows read is gathered into a block that stays in the cache.
    W* staged = stage_.hold((count + kBlock) * kPitch);
    for (; at < axis.slab; at += kColumns) {
      const Index columns = std::min(kColumns, axis.slab - at);
      for (Index done = 0; done < columns;) {
        const Index skipped = (at + done) % run;
        const Index size = std::min(run - skipped, columns - done);
        const S* from = in + runs_[(at + done) / run] + skipped;
        stage(from, {sources, count}, stride, size, a == 0 ? left_after(from) : kLargest,
              axis.outside, staged + done);
        done += size;
      }
      sum_down(grid_.vector_bytes, *axis.kernel, staged, kPitch, out + at, pitch, rows, columns);
    }
  }

  template <class S>
  [[nodiscard]] Index left_after(const S* sample) const {
    if constexpr (std::is_same_v<S, T>) return end_ - sample;
    return 0;
  }

  // Short rows are copied fastest in whole cache lines. Only the signal has no room for that,
  // near its end, which is `room` past `in`.
  template <class S>
  void stage(const S* in, View<const Index> rows, Index stride, Index size, Index room, W outside,
             W* to) const {
    vectorised(grid_.vector_bytes, [=](auto) JSCSP_INLINE {
      for (Index k = 0; k < rows.size; ++k) {
        const Index row = rows.data[k];
        W* line = to + (k * kPitch);
        if (row == kOutside) {
          std::fill_n(line, size, outside);
        } else if ((row * stride) + size + kLine > room) {
          copy(in + (row * stride), size, line);
        } else {
          // Rows lie too far apart for the processor to see the next ones coming.
          const Index ahead = std::max<Index>(rows.data[std::min(k + 3, rows.size - 1)], 0);
          for (Index at = 0; at < size; at += kLine) {
            __builtin_prefetch(in + (ahead * stride) + at);
            using From = typename Vectors<S, kLine * sizeof(S)>::Type;
            using To = typename Vectors<W, kWidestVector>::Type;
            store(line + at, __builtin_convertvector(load<From>(in + (row * stride) + at), To));
          }
        }
      }
    });
  }

  // With few channels, the last axis is filtered as one line.
  template <class S>
  void last_pass(const Axis& axis, S* in, W* out) {
    const Index channels = grid_.channels;
    const Index count = length(axis.sources);
    W* line = nullptr;
    if constexpr (!std::is_const_v<S>) {
      if (axis.inside() == axis.cover) line = in - (axis.begin * channels);
    }
    if (line == nullptr) {
      line = stage_.hold(times(count, channels) + ((kBlock + 2) * kLine)) + kLine;
      if (axis.inside() > 0) {
        copy(in + (axis.sources[axis.begin] * channels), axis.inside() * channels,
             line + (axis.begin * channels));
      }
    }
    const auto extend = [&](Index begin, Index end) {
      for (Index c = 0; c < channels; ++c) {
        for (Index at = begin; at < end; ++at) {
          const Index source = axis.sources[at];
          line[(at * channels) + c] =
              source == kOutside ? axis.outside : in[(source * channels) + c];
        }
      }
    };
    extend(0, axis.begin);
    extend(axis.end, count);
    sum_along(grid_.vector_bytes, *axis.kernel, line, channels, out, axis.size * channels);
  }

  template <class S>
  JSCSP_INLINE static void copy(const S* __restrict from, Index count, W* __restrict to) {
    for (Index k = 0; k < count; ++k) to[k] = from[k];
  }

  const Grid& grid_;
  const T* end_ = nullptr;
  Indices strides_, runs_;
  std::vector<Axis> axes_;
  Scratch<W> stage_;
};

}  // namespace jscsp
