// Greedy packing of balls: each in turn is kept unless it touches one that was.
#pragma once

#include <cmath>
#include <utility>

#include "grid.h"

namespace jscsp {

template <class T>
struct Balls {
  View<const T> centres;  // (balls, axes)
  View<const T> radii;    // a ball without a positive radius takes no part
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
                balls_.radii.size == kept.size,
            "each ball needs a centre, a radius and a result");
  }

  [[nodiscard]] Index tasks() const override { return 1; }

  void work() override {
    if (Index task = 0; !take(task)) return;
    lay_out_cells();
    const Indices strides = strides_of(cells_.size, 1);
    Indices last_in_cell(product(cells_.size), -1);
    Indices earlier(kept_.size, -1);
    Box around = cells_;
    for (Index ball = 0; ball < kept_.size; ++ball) {
      bool is_free = takes_part(ball);
      if (is_free) {
        Index home = 0;
        for (Index axis = 0; axis < length(strides); ++axis) {
          home += cell(ball, axis) * strides[axis];
          around.start[axis] = cell(ball, axis) - 1 + cells_.size[axis];
          around.size[axis] = std::min<Index>(cells_.size[axis], 3);
        }
        for_each_position(around, length(strides), [&](const Indices& at) {
          Index other = 0;
          for (Index a = 0; a < length(at); ++a) other += at[a] % cells_.size[a] * strides[a];
          for (other = last_in_cell[other]; is_free && other >= 0; other = earlier[other]) {
            is_free = !touch(ball, other);
          }
        });
        if (is_free) earlier[ball] = std::exchange(last_in_cell[home], ball);
      }
      kept_.data[ball] = is_free;
    }
  }

 private:
  [[nodiscard]] double centre(Index ball, Index axis) const {
    return balls_.centres.data[(ball * rank_) + axis];
  }

  [[nodiscard]] bool takes_part(Index ball) const {
    double sum = balls_.radii.data[ball];
    for (Index axis = 0; axis < rank_; ++axis) sum += centre(ball, axis);
    return balls_.radii.data[ball] > 0 && std::isfinite(sum);
  }

  // Cells repeat along the first axes, and are so wide that only adjacent ones hold balls that
  // touch.
  void lay_out_cells() {
    const Index axes = std::min<Index>(rank_, 3);
    double diameter = 0;
    for (Index ball = 0; ball < kept_.size; ++ball) {
      if (takes_part(ball)) diameter = std::max(diameter, 2.0 * balls_.radii.data[ball]);
    }
    const double most = std::ceil(std::pow(kept_.size + 1, 1.0 / static_cast<double>(axes)));
    for (Index axis = 0; axis < axes; ++axis) {
      const double period = balls_.periods.data[axis];
      const double count = period > 0 ? std::fmax(std::fmin(period / diameter, most), 1) : most;
      cells_.start.push_back(0);
      cells_.size.push_back(static_cast<Index>(count));
      repeats_.push_back(period > 0 ? period : count * diameter);
    }
  }

  [[nodiscard]] Index cell(Index ball, Index axis) const {
    const double turns = centre(ball, axis) / repeats_[axis];
    const double at = (turns - std::floor(turns)) * static_cast<double>(cells_.size[axis]);
    return at > 0 ? std::min(static_cast<Index>(at), cells_.size[axis] - 1) : 0;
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
  Box cells_;
  std::vector<double> repeats_;
};

}  // namespace jscsp
