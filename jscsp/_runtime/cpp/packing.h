// Greedy packing of balls: each, from the strongest on, is kept unless it touches one that was.
#pragma once

#include <cmath>
#include <map>
#include <utility>

#include "grid.h"

namespace jscsp {

template <class T>
struct Balls {
  View<const T> centres;  // (balls, axes)
  View<const T> radii;    // a ball without a positive radius takes no part
  View<const T> strengths;
  View<const T> periods;  // for each axis; 0 if it does not wrap
  // Balls of radii 1 and r ≤ 1 touch within a distance of 1 + r × polynomial(2r - 1).
  std::vector<double> polynomial;
};

template <class T>
class Packing final : public Job {
 public:
  Packing(Balls<T> balls, View<bool> kept)
      : balls_(std::move(balls)), rank_(balls_.periods.size), kept_(kept) {
    require(rank_ > 0 && balls_.centres.size == times(rank_, kept.size) &&
                balls_.radii.size == kept.size && balls_.strengths.size == kept.size,
            "each ball needs a centre, a radius, a strength and a result");
  }

  [[nodiscard]] Index tasks() const override { return 1; }

  void work() override {
    if (Index task = 0; !take(task)) return;
    Indices order;
    for (Index ball = 0; ball < kept_.size; ++ball) {
      kept_.data[ball] = false;
      if (!takes_part(ball)) continue;
      order.push_back(ball);
      Cells& cells = octaves_[std::ilogb(balls_.radii.data[ball])];
      cells.radius = std::max<double>(cells.radius, balls_.radii.data[ball]);
      ++cells.balls;
    }
    const T* strengths = balls_.strengths.data;
    std::sort(order.begin(), order.end(), [&](Index one, Index other) {
      return strengths[one] == strengths[other] ? one < other : strengths[one] > strengths[other];
    });
    for (auto& [_, cells] : octaves_) lay_out(cells);
    earlier_.assign(kept_.size, -1);
    for (const Index ball : order) {
      if (std::any_of(octaves_.begin(), octaves_.end(),
                      [&](const auto& octave) { return meets(ball, octave.second); })) {
        continue;
      }
      Cells& cells = octaves_[std::ilogb(balls_.radii.data[ball])];
      Index home = 0;
      for (Index axis = 0; axis < std::min(rank_, kAxes); ++axis) {
        const Index number = cell(cells, axis, centre(ball, axis));
        home = (home * cells.counts[axis]) + cells.wrapped(axis, number);
      }
      earlier_[ball] = std::exchange(cells.last[home], ball);
      kept_.data[ball] = true;
    }
  }

 private:
  static constexpr Index kAxes = 3;

  // The kept balls of one octave of radii, in cells that repeat along the first axes. A large ball
  // among many small ones then makes no cell crowded.
  struct Cells {
    double radius = 0;
    Index balls = 0;
    std::array<Index, kAxes> counts{};      // powers of two
    std::array<double, kAxes> densities{};  // cells in a unit of length
    Indices last;                           // the latest ball in each cell

    // A cell's number, modulo the number of cells.
    [[nodiscard]] Index wrapped(Index axis, Index number) const {
      return static_cast<Index>(static_cast<std::uint64_t>(number) & (counts[axis] - 1ULL));
    }
  };

  [[nodiscard]] double centre(Index ball, Index axis) const {
    return balls_.centres.data[(ball * rank_) + axis];
  }

  [[nodiscard]] bool takes_part(Index ball) const {
    double sum = balls_.radii.data[ball] + (std::isnan(balls_.strengths.data[ball]) ? NAN : 0);
    for (Index axis = 0; axis < rank_; ++axis) sum += centre(ball, axis);
    return balls_.radii.data[ball] > 0 && std::isfinite(sum);
  }

  void lay_out(Cells& cells) const {
    const auto axes = static_cast<double>(std::min(rank_, kAxes));
    const double most = std::ceil(std::pow(8 * cells.balls, 1 / axes));
    for (Index axis = 0; axis < kAxes; ++axis) {
      const double period = axis < rank_ ? balls_.periods.data[axis] : 0;
      const double width = 4 * cells.radius;
      const double fitting = period > 0 ? std::fmax(std::fmin(period / width, most), 1) : most;
      cells.counts[axis] = axis < rank_ ? static_cast<Index>(std::exp2(std::logb(fitting))) : 1;
      cells.densities[axis] =
          period > 0 ? static_cast<double>(cells.counts[axis]) / period : 1 / width;
    }
    cells.last.assign(cells.counts[0] * cells.counts[1] * cells.counts[2], -1);
  }

  // The number of the cell that holds a coordinate, if the cells did not repeat.
  [[nodiscard]] static Index cell(const Cells& cells, Index axis, double coordinate) {
    constexpr auto kFarthest = static_cast<double>(kLargest);
    const double at = std::min(kFarthest, std::max(-kFarthest, coordinate * cells.densities[axis]));
    // std::floor is slow here, since the baseline of x86-64 has no instruction for it.
    const auto whole = static_cast<Index>(at);
    return whole - (at < static_cast<double>(whole) ? 1 : 0);
  }

  [[nodiscard]] bool meets(Index ball, const Cells& cells) const {
    const double reach = balls_.radii.data[ball] + cells.radius;
    std::array<Index, kAxes> first{};
    std::array<Index, kAxes> span{1, 1, 1};
    for (Index axis = 0; axis < std::min(rank_, kAxes); ++axis) {
      first[axis] = cell(cells, axis, centre(ball, axis) - reach);
      const Index last = cell(cells, axis, centre(ball, axis) + reach);
      span[axis] = std::min(cells.counts[axis], last - first[axis] + 1);
    }
    const auto at = [&](Index axis, Index step) { return cells.wrapped(axis, first[axis] + step); };
    for (Index i = 0; i < span[0]; ++i) {
      for (Index j = 0; j < span[1]; ++j) {
        const Index line = ((at(0, i) * cells.counts[1]) + at(1, j)) * cells.counts[2];
        for (Index k = 0; k < span[2]; ++k) {
          for (Index other = cells.last[line + at(2, k)]; other >= 0; other = earlier_[other]) {
            if (touch(ball, other)) return true;
          }
        }
      }
    }
    return false;
  }

  [[nodiscard]] bool touch(Index one, Index other) const {
    const double small = std::min(balls_.radii.data[one], balls_.radii.data[other]);
    const double large = std::max(balls_.radii.data[one], balls_.radii.data[other]);
    double squared = 0;
    for (Index axis = 0; axis < rank_; ++axis) {
      const double period = balls_.periods.data[axis];
      const double step = centre(one, axis) - centre(other, axis);
      const double shortest = period > 0 ? std::remainder(step, period) : step;
      squared += shortest * shortest;
    }
    if (squared >= (large + small) * (large + small)) return false;
    double share = 0;
    for (Index k = length(balls_.polynomial) - 1; k >= 0; --k) {
      share = (share * ((2 * small / large) - 1)) + balls_.polynomial[k];
    }
    return std::sqrt(squared) < large + (small * share);
  }

  Balls<T> balls_;
  Index rank_;
  View<bool> kept_;
  std::map<int, Cells> octaves_;
  Indices earlier_;  // the ball that was in the same cell before
};

}  // namespace jscsp
