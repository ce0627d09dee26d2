// Coarse levels in the three stages of taps.py: decimate, filter, interpolate. The first two are
// done for the whole signal before any tile, and the last for each tile.
#pragma once

#include "recipe.h"
#include "separable.h"
#include "spline.h"

namespace jscsp {

// One level on its lattice. Along an axis with a step of 1, the nodes are the samples.
template <class W>
struct Lattice {
  Index level = 0;
  Indices steps;
  Grid grid;     // the shape of `means`
  Box nodes;     // the nodes that `filtered` holds
  Box in_means;  // the same nodes, counted from the first mean
  std::vector<std::unique_ptr<Decimation<W>>> down;
  std::vector<std::unique_ptr<Interpolation<W>>> up;
  Index size = 0;  // of one filter's result for one signal
  Scratch<W> storage;
  W* means = nullptr;
  W* filtered = nullptr;
};

template <class T, class W>
class Stages {
 public:
  // For results within `region`, on the levels that are `wanted`; by default on all.
  Stages(const Recipe<T, W>& recipe, const Box& region, const std::vector<bool>& wanted = {})
      : recipe_(recipe), lattices_(recipe.levels) {
    // The coarsest levels gain most and hold least. Those for which no room is left stay direct.
    constexpr Index kMostMaps = 8;
    Index room = times(kMostMaps, times(product(region.size), recipe.grid.channels));
    for (Index level = recipe.levels - 1; level >= 0; --level) {
      auto lattice = wanted.empty() || wanted[level] ? lattice_for(level, region) : nullptr;
      if (!lattice) continue;
      room -= lattice->grid.samples() + (recipe.filters * lattice->size);
      if (room < 0) break;
      add_tasks(*lattice);
      lattices_[level] = std::move(lattice);
    }
  }

  // Null for a level that is filtered directly.
  [[nodiscard]] const Lattice<W>* lattice(Index level) const { return lattices_[level].get(); }

  // Every thread calls this first.
  void prepare() {
    make_room();
    std::vector<Scratch<W>> slabs(recipe_.grid.rank());
    decimating_.share_out(length(to_decimate_), [&](Index k) { decimate(to_decimate_[k], slabs); });
    std::unique_ptr<Separable<W, W>> separable;
    const Lattice<W>* known = nullptr;
    filtering_.share_out(length(to_filter_), [&](Index k) {
      const Task& task = to_filter_[k];
      if (task.lattice != known) separable = std::make_unique<Separable<W, W>>(task.lattice->grid);
      known = task.lattice;
      filter(task, *separable);
    });
  }

 private:
  static constexpr Index kSamplesInTask = 1U << 17U;

  // Some nodes along the first axis.
  struct Task {
    const Lattice<W>* lattice;
    Index item, first, count;
  };

  [[nodiscard]] std::unique_ptr<Lattice<W>> lattice_for(Index level, const Box& region) const {
    const Grid& grid = recipe_.grid;
    const Indices steps = recipe_.steps(level);
    if (*std::max_element(steps.begin(), steps.end()) == 1) return nullptr;
    auto lattice = std::make_unique<Lattice<W>>();
    *lattice = {level, steps, grid, region, region, {}, {}, 0, {}};
    lattice->grid.cval = static_cast<T>(grid.cval);
    lattice->down.resize(grid.rank());
    lattice->up.resize(grid.rank());
    for (Index a = 0; a < grid.rank(); ++a) {
      if (steps[a] == 1) continue;
      const std::vector<double> taps = spline(steps[a], recipe_.boxes);
      lattice->up[a] = std::make_unique<Interpolation<W>>(taps, steps[a], recipe_.boxes);
      const Index first = lattice->up[a]->first_node(region.start[a]);
      const Index count = lattice->up[a]->nodes(region.start[a], region.size[a]);
      Index radius = 0;
      for (Index k = 0; k < recipe_.filters; ++k) {
        radius = std::max(radius, recipe_.coarse_filter(level, k)[a].radius());
      }
      lattice->nodes.start[a] = first;
      lattice->in_means.start[a] = radius;
      lattice->nodes.size[a] = lattice->in_means.size[a] = count;
      lattice->grid.lengths[a] = count + (2 * radius);
      lattice->down[a] = std::make_unique<Decimation<W>>(grid, a, taps, steps[a], first - radius,
                                                         lattice->grid.lengths[a]);
    }
    lattice->size = times(product(lattice->nodes.size), grid.channels);
    return lattice;
  }

  // Not before the work starts, since a whole series of jobs may be waiting.
  void make_room() {
    const std::scoped_lock lock(mutex_);
    for (const auto& lattice : lattices_) {
      if (!lattice || lattice->means != nullptr) continue;
      const Index means = times(recipe_.grid.batch, lattice->grid.samples());
      const Index filtered = times(recipe_.grid.batch, times(recipe_.filters, lattice->size));
      lattice->means = lattice->storage.hold(means + filtered, /*clear=*/false);
      lattice->filtered = lattice->means + means;
    }
  }

  void add_tasks(const Lattice<W>& lattice) {
    const Grid& grid = recipe_.grid;
    const auto cut = [&](std::vector<Task>& tasks, Index nodes, Index samples, Index fewest) {
      const Index count = std::max(parts(nodes, parts(samples, kSamplesInTask)), fewest);
      for (Index item = 0; item < grid.batch; ++item) {
        for (Index first = 0; first < nodes; first += count) {
          tasks.push_back({&lattice, item, first, std::min(count, nodes - first)});
        }
      }
    };
    cut(to_decimate_, lattice.grid.lengths[0], grid.samples(), 8);
    cut(to_filter_, lattice.nodes.size[0], 4 * lattice.size, 16);
  }

  void decimate(const Task& task, std::vector<Scratch<W>>& slabs) const {
    const Grid& coarse = task.lattice->grid;
    W* out = task.lattice->means + (task.item * coarse.samples());
    const T* in = recipe_.signal(task.item);
    decimate_axis(*task.lattice, 0, task.first, task.count, in, out, slabs);
  }

  template <class S>  // NOLINTNEXTLINE(misc-no-recursion): once for each axis
  void decimate_axis(const Lattice<W>& lattice, Index a, Index first, Index count, const S* in,
                     W* out, std::vector<Scratch<W>>& slabs) const {
    const Grid& grid = recipe_.grid;
    const Index width = strides_of(grid.lengths, grid.channels)[a];
    const Index stride = strides_of(lattice.grid.lengths, grid.channels)[a];
    const bool is_last = std::all_of(lattice.steps.begin() + a + 1, lattice.steps.end(),
                                     [](Index step) { return step == 1; });
    W* means = is_last ? out + (first * stride) : slabs[a].hold(times(count, width));
    if (const Decimation<W>* down = lattice.down[a].get()) {
      const auto cval = static_cast<W>(lattice.grid.cval);
      vectorised(grid.vector_bytes,
                 [&](auto) JSCSP_INLINE { down->run(in, width, first, count, cval, means); });
    } else {
      std::copy_n(in + (first * width), count * width, means);
    }
    for (Index k = 0; k < count && !is_last; ++k) {
      decimate_axis<W>(lattice, a + 1, 0, lattice.grid.lengths[a + 1], means + (k * width),
                       out + ((first + k) * stride), slabs);
    }
  }

  void filter(const Task& task, Separable<W, W>& separable) const {
    const Lattice<W>& lattice = *task.lattice;
    const Indices strides = strides_of(lattice.nodes.size, lattice.grid.channels);
    Box box = lattice.in_means;
    box.start[0] += task.first;
    box.size[0] = task.count;
    for (Index k = 0; k < recipe_.filters; ++k) {
      W* out = lattice.filtered + (((task.item * recipe_.filters) + k) * lattice.size);
      separable.run(lattice.means + (task.item * lattice.grid.samples()),
                    recipe_.coarse_filter(lattice.level, k), box, out + (task.first * strides[0]),
                    strides);
    }
  }

  const Recipe<T, W>& recipe_;
  std::vector<std::unique_ptr<Lattice<W>>> lattices_;
  std::vector<Task> to_decimate_, to_filter_;
  Phase decimating_, filtering_;
  std::mutex mutex_;
};

}  // namespace jscsp
