// The shape of a signal, how it continues past its ends, and how it is cut into tiles.
#pragma once

#include <algorithm>

#include "basics.h"

namespace jscsp {

// In the order of MODES in boundary.py.
enum Mode : std::uint8_t { kReflect, kMirror, kNearest, kWrap, kConstant, kModes };

constexpr Index kOutside = -1;

struct Grid {
  Index batch = 1;
  Indices lengths;
  Index channels = 1;  // the last axis, which is not filtered
  Indices modes;
  double cval = 0;
  Index vector_bytes = 16;

  [[nodiscard]] Index rank() const { return length(lengths); }
  [[nodiscard]] Index samples() const { return times(product(lengths), channels); }

  void check() const {
    require(rank() > 0 && length(modes) == rank(), "each filtered axis needs one mode");
    require(times(batch, samples()) > 0, "the signal is empty");
    for (const Index mode : modes) require(below(mode, kModes), "unknown mode");
    require(vector_bytes == 16 || vector_bytes == 32 || vector_bytes == 64, "unknown vector width");
    require(vector_bytes <= widest_vector(), "this processor has no such vectors");
  }

  // The sample that a position of the extended signal repeats, or kOutside.
  [[nodiscard]] Index source(Index axis, Index position) const {
    const Index size = lengths[axis];
    const Index mode = modes[axis];
    if (below(position, size)) return position;
    if (mode == kConstant) return kOutside;
    if (mode == kNearest || size == 1) return std::clamp<Index>(position, 0, size - 1);
    const Index period = mode == kWrap ? size : 2 * (mode == kMirror ? size - 1 : size);
    if (!below(position, period)) position += period;
    if (!below(position, period)) position = ((position % period) + period) % period;
    return position < size ? position : period - position - (mode == kReflect ? 1 : 0);
  }
};

// Positions of the extended signal.
struct Box {
  Indices start, size;

  void grow(const Indices& margins) {
    for (Index axis = 0; axis < length(size); ++axis) {
      start[axis] -= margins[axis];
      size[axis] += 2 * margins[axis];
    }
  }

  [[nodiscard]] Box grown(const Indices& margins) const {
    Box box = *this;
    box.grow(margins);
    return box;
  }
};

inline Box whole(const Grid& grid) { return {Indices(grid.rank(), 0), grid.lengths}; }

inline Indices strides_of(const Indices& sizes, Index channels) {
  Indices strides(sizes.size());
  for (Index axis = length(sizes) - 1; axis >= 0; --axis) {
    strides[axis] = channels;
    channels = times(channels, sizes[axis]);
  }
  return strides;
}

// Where a position lies in an array that holds `box`.
inline Index offset_in(const Box& box, const Indices& strides, const Indices& position) {
  Index offset = 0;
  for (Index axis = 0; axis < length(strides); ++axis) {
    offset += (position[axis] - box.start[axis]) * strides[axis];
  }
  return offset;
}

// Calls `visit(position)` in row-major order, moving along the first `rank` axes only.
template <class Visit>
void for_each_position(const Box& box, Index rank, const Visit& visit) {
  Indices position = box.start;
  for (Index axis = 0; axis >= 0;) {
    visit(position);
    for (axis = rank - 1; axis >= 0 && ++position[axis] == box.start[axis] + box.size[axis];) {
      position[axis] = box.start[axis];
      --axis;
    }
  }
}

template <class Visit>
void for_each_row(const Box& box, const Visit& visit) {
  for_each_position(box, length(box.size) - 1, visit);
}

// Tiles are thin along the first axis, where a cut repeats no filtering, and wide along the rest.
class Tiles {
 public:
  // `small` is for work that keeps many numbers for each sample.
  Tiles(const Grid& grid, Box region, Index radius, Index halo, bool small)
      : region_(std::move(region)) {
    constexpr Index kSamples = 32768;
    constexpr Index kLine = 2048;
    constexpr Index kSide = 256;
    const Index rank = grid.rank();
    const Index thinnest = (rank > 2 ? 16 : 32) - (small ? 4 : 0);
    size_.resize(rank);
    counts_.resize(rank);
    Index slab = grid.channels;
    for (Index axis = rank - 1; axis >= 0; --axis) {
      Index most = std::max(axis == rank - 1 ? kLine : kSide, 16 * (radius + halo));
      if (small && axis < rank - 1) most = std::max(kSide / 4, 2 * (radius + halo));
      if (axis == 0) most = std::max({kSamples / slab, thinnest, 6 * halo});
      const Index extent = region_.size[axis];
      size_[axis] = axis == 0 ? most : parts(extent, parts(extent, most));
      counts_[axis] = parts(extent, size_[axis]);
      slab = times(slab, size_[axis]);
    }
    count_ = product(counts_);
  }

  // In one signal of the batch.
  [[nodiscard]] Index count() const { return count_; }

  [[nodiscard]] Index holding(const Indices& position) const {
    Index number = 0;
    for (Index axis = 0; axis < length(size_); ++axis) {
      number = (number * counts_[axis]) + ((position[axis] - region_.start[axis]) / size_[axis]);
    }
    return number;
  }

  [[nodiscard]] Box operator[](Index number) const {
    Box box = region_;
    for (Index axis = length(size_) - 1; axis >= 0; --axis) {
      const Index skipped = number % counts_[axis] * size_[axis];
      box.start[axis] += skipped;
      box.size[axis] = std::min(size_[axis], box.size[axis] - skipped);
      number /= counts_[axis];
    }
    return box;
  }

 private:
  Box region_;
  Indices size_, counts_;
  Index count_;
};

}  // namespace jscsp
