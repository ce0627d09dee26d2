// What is to be read from a signal at each level, as data: kernels, then stencils on their results.
#pragma once

#include <cstdlib>

#include "grid.h"
#include "tap_sums.h"

namespace jscsp {

// weight × (field[plus] - field[minus]), or weight × field[plus] if `minus` is empty.
// Subtracting first makes a difference of a constant exactly zero.
struct Term {
  Index field;
  double weight;
  Indices plus, minus;
};

using Stencil = std::vector<Term>;

// A recipe as it arrives. Each term is a row of `terms`: its stencil, its field, whether it has a
// `minus`, and the two offsets.
template <class T>
struct RecipeData {
  View<const T> x;
  View<const T> taps;  // (levels, filters, axes, 2, capacity): each tap is the sum of two numbers
  Index levels = 0, capacity = 0;
  Indices symmetries;  // (filters, axes)
  Indices terms;
  std::vector<double> weights;
  Index derived = 0;
};

// The fields are the filters' results, then the first `derived` stencils. The others are readings.
template <class T, class W>
struct Recipe {
  Grid grid;
  const T* x;
  Index levels, filters, derived;
  std::vector<Kernel<W>> kernels;
  std::vector<Stencil> stencils;
  Indices halo;  // how far the readings reach into the filters' results
  Index radius = 0;

  Recipe(Grid shape, const RecipeData<T>& data)
      : grid(std::move(shape)), x(data.x.data), levels(data.levels), derived(data.derived) {
    grid.check();
    require(data.x.size == grid.batch * grid.samples(), "the signal does not fill its shape");
    filters = length(data.symmetries) / grid.rank();
    require(filters > 0 && length(data.symmetries) == filters * grid.rank(),
            "each filter needs one symmetry for each axis");
    read_kernels(data);
    read_stencils(data);
  }

  [[nodiscard]] Index readings() const { return length(stencils) - derived; }
  [[nodiscard]] const T* signal(Index item) const { return x + (item * grid.samples()); }
  [[nodiscard]] const Kernel<W>* filter(Index level, Index number) const {
    return &kernels[((level * filters) + number) * grid.rank()];
  }
  [[nodiscard]] Tiles tiles(const Box& region, Index more_halo = 0, bool small = false) const {
    return {grid, region, radius, *std::max_element(halo.begin(), halo.end()) + more_halo, small};
  }

 private:
  void read_kernels(const RecipeData<T>& data) {
    const Index count = times(levels, length(data.symmetries));
    require(count > 0 && data.capacity > 0 && data.taps.size == times(2 * count, data.capacity),
            "the taps do not match the levels, filters and axes");
    for (Index k = 0; k < count; ++k) {
      const T* high = data.taps.data + (2 * k * data.capacity);
      const T* low = high + data.capacity;
      Index size = data.capacity;
      while (size > 1 && high[size - 1] == 0) --size;
      Kernel<W> kernel{std::vector<W>(size), data.symmetries[k % length(data.symmetries)]};
      require(below(kernel.symmetry, kSymmetries), "unknown symmetry");
      for (Index n = 0; n < size; ++n) kernel.taps[n] = W{high[n]} + W{low[n]};
      radius = std::max(radius, size - 1);
      kernels.push_back(std::move(kernel));
    }
  }

  void read_stencils(const RecipeData<T>& data) {
    constexpr Index kLongest = 64;
    const Index rank = grid.rank();
    const Index width = 3 + (2 * rank);
    require(length(data.terms) == length(data.weights) * width, "each term needs one weight");
    require(below(derived, length(data.weights)), "there is no reading");
    std::array<Indices, 2> reach{Indices(rank, 0), Indices(rank, 0)};
    for (Index k = 0; k < length(data.weights); ++k) {
      const Index* row = &data.terms[k * width];
      if (row[0] == length(stencils)) stencils.emplace_back();
      require(row[0] >= 0 && row[0] == length(stencils) - 1, "the terms are out of order");
      const bool is_reading = row[0] >= derived;
      require(below(row[1], filters + (is_reading ? derived : 0)), "a term reads no field");
      for (Index i = 0; i < 2 * rank; ++i) {
        require(row[3 + i] >= -kLongest && row[3 + i] <= kLongest, "a stencil is too long");
        Index& farthest = reach[is_reading ? 1 : 0][i % rank];
        farthest = std::max(farthest, std::abs(row[3 + i]));
      }
      const Index* minus = row + 3 + rank;
      stencils.back().push_back(
          {row[1], data.weights[k], {row + 3, minus}, {minus, minus + (row[2] != 0 ? rank : 0)}});
    }
    require(readings() > 0, "there is no reading");
    for (Index axis = 0; axis < rank; ++axis) halo.push_back(reach[0][axis] + reach[1][axis]);
  }
};

}  // namespace jscsp
