// Where the maxima of coarse levels can lie, judged on a lattice with 1.5 to 3 nodes to a σ.
//
// The signal is decimated once for each octave. On those nodes a short Gaussian gives each level to
// about a per cent, at a small share of its cost. The samples nearest to a node are its *cell*. A
// cell is ruled out if its top is clearly under the floor, or under what lies round it in space or
// in scale. The few that are left are then searched exactly, so a survey adds no false maximum.
// It can miss one that is a mere shoulder of another.
#pragma once

#include <deque>

#include "program.h"
#include "quadratic.h"

namespace jscsp {

template <class T, class W>
class Survey {
 public:
  // Of a region, in up to so many octaves. The program must be a smooth function of the smoothed
  // signal.
  Survey(const Recipe<T, W>& recipe, const Program& program, Parameters<T> parameters, T floor,
         const Box& region, Index octaves)
      : recipe_(recipe),
        program_(program),
        parameters_(parameters),
        floor_(floor),
        rank_(recipe.grid.rank()),
        budget_(kLevelCost * static_cast<double>(product(region.size))),
        boxes_(recipe.levels),
        costs_(recipe.levels, budget_) {
    if (octaves == 0 || rank_ > Quadratic<T>::kMostAxes) return;
    require(recipe.filters == 1 && recipe.halo == Indices(rank_, 0) &&
                parameters.scales.size == recipe.levels * rank_,
            "only a smoothed signal can be surveyed");
    // The first level is left out: every structure finer than it has a maximum there.
    for (Index first = 1, end = 2; first < recipe.levels && length(octaves_) < octaves;
         first = end++) {
      const Indices steps = steps_for(first);
      while (end < recipe.levels && steps_for(end) == steps) ++end;
      if (product(steps) >= kFewestSamples) add_octave(region, steps, first, end);
    }
  }

  // Every thread calls this, and it returns when all is done.
  void run() {
    for (Octave& octave : octaves_) octave.stages->prepare();
    surveying_.share_out(length(tasks_),
                         [&](Index k) { survey(*tasks_[k].first, tasks_[k].second); });
  }

  // Whether searching the level's boxes is quicker than searching all of it.
  [[nodiscard]] bool is_sparse(Index level) const { return costs_[level] < budget_; }
  [[nodiscard]] bool is_mostly_sparse() const {
    Index lead = 0;
    for (const Octave& octave : octaves_) {
      for (Index level = octave.first; level < octave.end; ++level)
        lead += is_sparse(level) ? 1 : -1;
    }
    return lead > 0;
  }
  [[nodiscard]] const std::vector<Box>& boxes(Index level) const { return boxes_[level]; }

 private:
  using Point = typename Quadratic<T>::Point;

  static constexpr Index kBoxes = 6;          // of the spline, which then aliases under 1e-3
  static constexpr double kDepth = 4.5;       // of the Gaussians on the lattice, in σ
  static constexpr double kRatio = 1.5;       // the least σ of a level, in steps
  static constexpr double kFinerRatio = 1.2;  // the same for the level under it
  static constexpr Index kFewestSamples = 4;  // in a cell; fewer would save too little
  static constexpr Index kFewestCells = 4;    // along an axis
  // In samples that a filter reads: what a box costs besides those, and each sample of a level.
  static constexpr double kBoxCost = 4000, kLevelCost = 8;
  // A tile may cost this many times what a whole search of it would. A small one counts as having
  // so many nodes, or a single box could be too much for it.
  static constexpr double kMostShares = 1.5;
  static constexpr Index kFewestNodes = 8192;
  // How far a cell may fall short. Each slack is a share of the bend, the scale of a quadratic's
  // errors: of a node under its neighbour, of the cell's top under the next cell, and, with the
  // height added, of that top under the next level for each unit of log σ.
  static constexpr T kNodeSlack = 0.6, kCellSlack = 0.15, kScaleSlack = 0.2;
  static constexpr T kFloorSlack = 1.1;  // a factor, for the errors of the lattice itself
  // Of a strength to the floor. Maxima beside a bright point are lost from about 1e4 on.
  static constexpr T kMostContrast = 300;

  // The levels that share a lattice.
  struct Octave {
    Indices steps;
    Index first, end;
    std::unique_ptr<Recipe<T, T>> decimation;
    std::unique_ptr<Stages<T, T>> stages;
    Recipe<T, W> levels;  // on the lattice, but without its signal
  };

  [[nodiscard]] double sigma(Index level, Index axis) const {
    return parameters_[(axis * recipe_.levels) + std::min(level, recipe_.levels - 1)];
  }

  // None, if the signal is too short for the level, or a σ is NaN or out of order.
  [[nodiscard]] Indices steps_for(Index level) const {
    Indices steps(rank_, 1);
    for (Index a = 0; a < rank_; ++a) {
      const auto extent = static_cast<double>(recipe_.grid.lengths[a]);
      const std::array three{sigma(level - 1, a), sigma(level, a), sigma(level + 1, a)};
      if (!(three[0] < three[1] && three[1] <= three[2] && three[2] < extent)) return {};
      const double most = std::min(three[1] / kRatio, three[0] / kFinerRatio);
      while (static_cast<double>(2 * steps[a]) <= most) steps[a] *= 2;
      if (steps[a] > 1 && kFewestCells * steps[a] > recipe_.grid.lengths[a]) return {};
    }
    return steps;
  }

  void add_octave(const Box& region, const Indices& steps, Index first, Index end) {
    Recipe<T, W> levels = recipe_;
    Indices reach(rank_, 0);
    for (Index level = first - 1; level <= std::min(end, levels.levels - 1); ++level) {
      for (Index a = 0; a < rank_; ++a) {
        Kernel<W>& kernel = levels.kernels[(level * rank_) + a];
        if (steps[a] > 1) kernel = gaussian(sigma(level, a), static_cast<double>(steps[a]));
        reach[a] = (kernel.radius() + 1) * steps[a];
      }
    }
    auto decimation = std::make_unique<Recipe<T, T>>(recipe_.grid, recipe_.x, steps, kBoxes);
    auto stages = std::make_unique<Stages<T, T>>(*decimation, region.grown(reach));
    const Lattice<T>* lattice = stages->lattice(0);
    if (lattice == nullptr) return;
    levels.grid.lengths = lattice->nodes.size;
    Box cells = region;
    for (Index a = 0; a < rank_; ++a) {
      cells.start[a] = (region.start[a] / steps[a]) - lattice->nodes.start[a];
      cells.size[a] = parts(cells.size[a] + (steps[a] / 2), steps[a]);
    }
    const Tiles tiles = levels.tiles(cells, 1);
    octaves_.push_back(
        {steps, first, end, std::move(decimation), std::move(stages), std::move(levels)});
    for (Index k = 0; k < tiles.count(); ++k) tasks_.emplace_back(&octaves_.back(), tiles[k]);
    std::fill(costs_.begin() + first, costs_.begin() + end, 0);
  }

  // What the spline has left to smooth, on the lattice.
  [[nodiscard]] static Kernel<W> gaussian(double sigma, double step) {
    constexpr double kTau = 6.283185307179586;
    const double variance = ((sigma * sigma) - (kBoxes * ((step * step) - 1) / 12)) / (step * step);
    Kernel<W> kernel;
    for (Index n = 0; static_cast<double>(n * n) < kDepth * kDepth * variance; ++n) {
      const double tap = std::exp(static_cast<double>(-n * n) / (2 * variance));
      kernel.taps.push_back(static_cast<W>(tap / std::sqrt(kTau * variance)));
    }
    return kernel;
  }

  void survey(const Octave& octave, const Box& tile) {
    const Lattice<T>& lattice = *octave.stages->lattice(0);
    Recipe<T, W> recipe = octave.levels;
    recipe.x = lattice.filtered;
    Strengths<T, W> strengths(recipe, nullptr, program_, parameters_);
    strengths.frame(tile.grown(Indices(rank_, 1)));
    const Indices& strides = strengths.fields().strides();
    // Where one tile has far more than its share of boxes, the others would be surveyed in vain.
    const double most = kMostShares * kLevelCost * static_cast<double>(product(octave.steps)) *
                        static_cast<double>(std::max(product(tile.size), kFewestNodes));
    std::vector<char> is_open(tile.size.back() + 1);
    Indices node(rank_);
    for (Index level = octave.first; level < octave.end; ++level) {
      if (!add_boxes(level, {}, 0)) continue;
      const Maps<T> maps = strengths.around(level);
      std::vector<Box> boxes;
      double cost = 0;
      for_each_row(tile, [&](const Indices& start) {
        if (cost > most) return;
        const Index first = strengths.fields().place(start);
        for (Index a = 0; a < rank_; ++a) node[a] = start[a] + lattice.nodes.start[a];
        const Maps<T> row{maps[0] + first, maps[1] + first, maps[2] + first};
        if (glares(row[1], tile.size.back())) cost = HUGE_VAL;
        sift(row, strides, octave.steps, node, level, is_open);
        for (Index k = next_flag(is_open, 0); k < tile.size.back(); k = next_flag(is_open, k + 1)) {
          node.back() = start.back() + lattice.nodes.start.back() + k;
          const Maps<T> three{row[0] + k, row[1] + k, row[2] + k};
          // A NaN reaches further on the lattice than in the level, which is then searched whole.
          if (!std::isfinite(*three[0] + *three[1] + *three[2])) cost = HUGE_VAL;
          if (cost <= most && may_peak(three, strides, octave.steps, node, level)) {
            cost += add_cell(level, octave.steps, node, boxes);
          }
        }
      });
      add_boxes(level, boxes, cost > most ? budget_ : cost);
    }
  }

  // Whether a node of a row is so bright that the errors round it could hide a maximum.
  [[nodiscard]] bool glares(const T* row, Index count) const {
    int glaring = 0;
    vectorised(recipe_.grid.vector_bytes, [&, most = kMostContrast * floor_](auto) JSCSP_INLINE {
      int sum = 0;
      for (Index k = 0; k < count; ++k) sum += std::abs(row[k]) > most ? 1 : 0;
      glaring = sum;
    });
    return glaring > 0;
  }

  // Flag the nodes of a row that are not clearly under the floor, a neighbour or the finer level,
  // and one past them. The coarser level is not asked, since it leads on the flanks of any blob.
  void sift(const Maps<T>& maps, const Indices& strides, const Indices& steps, const Indices& node,
            Index level, std::vector<char>& is_open) const {
    // At an end of the signal, a maximum needs no slope down past it.
    const auto is_inner = [&](Index a, Index at) {
      return at > 0 && (at + 1) * steps[a] < recipe_.grid.lengths[a];
    };
    const Index count = length(is_open) - 1;
    const T slack = scale_slack(level, -1);
    vectorised(recipe_.grid.vector_bytes, [&, slack, floor = floor_](auto) JSCSP_INLINE {
      // A whole vector of flags at a time, for which the maps have room past their ends.
      for (Index at = 0; at < count; at += kWidestVector) {
        std::array<T, kWidestVector> bend{};
        std::array<T, kWidestVector> lead{};
        const T* row = maps[1] + at;
        const T* finer = maps[0] + at;
        for (Index a = 0; a < rank_; ++a) {
          const Index stride = strides[a];
          const T counts = stride == 1 || is_inner(a, node[a]) ? 1 : 0;
          for (Index k = 0; k < kWidestVector; ++k) {
            const T before = row[k] - row[k - stride];
            const T after = row[k] - row[k + stride];
            bend[k] = std::max(before + after, bend[k]);
            lead[k] = std::min(counts * std::min(before, after), lead[k]);
          }
        }
        std::array<char, kWidestVector> flags;
        for (Index k = 0; k < kWidestVector; ++k) {
          const T over_floor = (kFloorSlack * row[k]) + (bend[k] / 2) - floor;
          const T over_finer = row[k] - finer[k] + (slack * (std::abs(row[k]) + bend[k]));
          const T over_beside = lead[k] + (kNodeSlack * bend[k]);
          flags[k] = std::min(std::min(over_floor, over_beside), over_finer) < 0 ? 0 : 1;
        }
        std::copy_n(flags.data(), std::min(kWidestVector, count - at), &is_open[at]);
      }
    });
    for (const Index k : {Index{0}, std::max<Index>(count - 2, 0), count - 1, count}) {
      if (k == count || !is_inner(rank_ - 1, node.back() + k)) is_open[k] = 1;
    }
  }

  [[nodiscard]] T scale_slack(Index level, Index side) const {
    return kScaleSlack * static_cast<T>(std::abs((sigma(level + side, 0) / sigma(level, 0)) - 1));
  }

  // Whether the top of a node's cell is nearly as high as what lies round it, in space and scale.
  [[nodiscard]] bool may_peak(const Maps<T>& maps, const Indices& strides, const Indices& steps,
                              const Indices& node, Index level) const {
    const Quadratic<T> own(maps[1], strides);
    const auto top_within = [&](T reach, const Point& start) {
      Point low{};
      Point high{};
      for (Index a = 0; a < rank_; ++a) {
        const auto step = static_cast<T>(steps[a]);
        const T middle = steps[a] > 1 ? T{-0.5} / step : 0;  // of an even number of samples
        const T last = static_cast<T>(recipe_.grid.lengths[a] - 1 - (node[a] * steps[a])) / step;
        low[a] = node[a] == 0 ? 0 : middle - reach;
        high[a] = std::clamp(last, low[a], middle + reach);
      }
      return own.top(start, low, high);
    };
    const Point top = top_within(0.5, {});
    const T height = own.at(top);
    if ((kFloorSlack * height) + (kCellSlack * own.bend()) < floor_) return false;
    for (const Index side : {-1, 1}) {
      if (level + side == recipe_.levels) continue;
      const T slack = scale_slack(level, side) * (std::abs(height) + own.bend());
      if (Quadratic<T>(maps[1 + side], strides).at(top) > height + slack) return false;
    }
    return !(own.at(top_within(1, top)) > height + (kCellSlack * own.bend()));
  }

  // Add a node's cell to the boxes, or to the last of them if it follows that one; return its cost.
  double add_cell(Index level, const Indices& steps, const Indices& node,
                  std::vector<Box>& boxes) const {
    Box box{node, steps};
    Index samples = parts(steps[0] + 2, kBlock);
    for (Index a = 0; a < rank_; ++a) {
      const Index start = (node[a] * steps[a]) - (steps[a] / 2);
      box.start[a] = std::max<Index>(start, 0);
      box.size[a] = std::min(start + steps[a], recipe_.grid.lengths[a]) - box.start[a];
      samples *= steps[a] + 2 + (2 * recipe_.filter(level, 0)[a].radius());
    }
    if (!boxes.empty()) {
      Indices next = boxes.back().start;
      next.back() += boxes.back().size.back();
      if (next == box.start) {
        boxes.back().size.back() += box.size.back();
        return 0;
      }
    }
    boxes.push_back(box);
    return kBoxCost + static_cast<double>(samples);
  }

  // Add a tile's boxes to a level, and say whether it is still sparse. Costs are whole numbers and
  // only grow, so the outcome does not depend on the order of the tiles.
  bool add_boxes(Index level, const std::vector<Box>& boxes, double cost) {
    const std::scoped_lock lock(mutex_);
    costs_[level] += cost;
    boxes_[level].insert(boxes_[level].end(), boxes.begin(), boxes.end());
    return is_sparse(level);
  }

  const Recipe<T, W>& recipe_;
  const Program& program_;
  Parameters<T> parameters_;
  T floor_;
  Index rank_;
  double budget_;  // what a level costs if it is searched whole
  std::deque<Octave> octaves_;
  std::vector<std::pair<const Octave*, Box>> tasks_;
  Phase surveying_;
  std::mutex mutex_;
  std::vector<std::vector<Box>> boxes_;
  std::vector<double> costs_;
};

}  // namespace jscsp
