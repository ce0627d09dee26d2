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
  View<const T> taps;  // as in taps.py: (levels, filters, axes, parts, capacity)
  Index levels = 0, parts = 2, capacity = 0;
  Index boxes = 0;     // of the spline of the stages; 0 for none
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
  Index levels, filters, derived, boxes;
  std::vector<Kernel<W>> kernels, coarse_kernels;
  Indices lattice_steps;  // (levels, filters, axes)
  std::vector<Stencil> stencils;
  Indices halo;  // how far the readings reach into the filters' results
  Index radius = 0;

  Recipe(Grid shape, const RecipeData<T>& data)
      : grid(std::move(shape)),
        x(data.x.data),
        levels(data.levels),
        derived(data.derived),
        boxes(data.boxes) {
    grid.check();
    require(data.x.size == grid.batch * grid.samples(), "the signal does not fill its shape");
    filters = length(data.symmetries) / grid.rank();
    require(filters > 0 && length(data.symmetries) == filters * grid.rank(),
            "each filter needs one symmetry for each axis");
    read_kernels(data);
    read_stencils(data);
  }

  // One level, whose stages only decimate the signal.
  Recipe(Grid shape, const T* signal, Indices steps, Index spline)
      : grid(std::move(shape)),
        x(signal),
        levels(1),
        filters(1),
        derived(0),
        boxes(spline),
        kernels(grid.rank(), Kernel<W>{{1}}),
        coarse_kernels(kernels),
        lattice_steps(std::move(steps)) {}

  [[nodiscard]] Index readings() const { return length(stencils) - derived; }
  [[nodiscard]] const T* signal(Index item) const { return x + (item * grid.samples()); }
  [[nodiscard]] const Kernel<W>* filter(Index level, Index number) const {
    return &kernels[((level * filters) + number) * grid.rank()];
  }
  [[nodiscard]] const Kernel<W>* coarse_filter(Index level, Index number) const {
    return &coarse_kernels[((level * filters) + number) * grid.rank()];
  }
  [[nodiscard]] Indices steps(Index level) const {
    const auto first = lattice_steps.begin() + (level * filters * grid.rank());
    return {first, first + grid.rank()};
  }
  [[nodiscard]] Tiles tiles(const Box& region, Index more_halo = 0, bool small = false) const {
    return {grid, region, radius, *std::max_element(halo.begin(), halo.end()) + more_halo, small};
  }

 private:
  void read_kernels(const RecipeData<T>& data) {
    constexpr Index kMostBoxes = 80;
    constexpr T kLongestStep = 1U << 30U;
    const Index count = times(levels, length(data.symmetries));
    require(count > 0 && data.capacity > 0 && (data.parts == 2 || data.parts == 4) &&
                data.taps.size == times(times(data.parts, count), data.capacity),
            "the taps do not match the levels, filters and axes");
    require(boxes == 0 || (boxes % 2 == 0 && below(boxes, kMostBoxes + 1) && data.parts == 4 &&
                           data.capacity > 1),
            "the spline does not match the taps");
    for (Index k = 0; k < count; ++k) {
      const T* taps = data.taps.data + (k * data.parts * data.capacity);
      const Index symmetry = data.symmetries[k % length(data.symmetries)];
      require(below(symmetry, kSymmetries), "unknown symmetry");
      kernels.push_back(kernel_of(taps, data.capacity, data.capacity, symmetry));
      radius = std::max(radius, kernels.back().radius());
      const T* coarse = boxes > 0 ? taps + (2 * data.capacity) : nullptr;
      const bool is_staged = coarse != nullptr && *coarse >= 2 && *coarse <= kLongestStep;
      lattice_steps.push_back(is_staged ? static_cast<Index>(*coarse) : 1);
      coarse_kernels.push_back(
          is_staged ? kernel_of(coarse + 1, data.capacity, data.capacity - 1, symmetry)
                    : kernels.back());
    }
  }

  // Each tap is the sum of two numbers that lie `gap` apart.
  static Kernel<W> kernel_of(const T* taps, Index gap, Index size, Index symmetry) {
    while (size > 1 && taps[size - 1] == 0) --size;
    Kernel<W> kernel{std::vector<W>(size), symmetry};
    for (Index n = 0; n < size; ++n) kernel.taps[n] = W{taps[n]} + W{taps[gap + n]};
    return kernel;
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
