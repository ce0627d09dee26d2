// The quadratic through a sample and its neighbours, in up to three dimensions.
#pragma once

#include <cmath>
#include <limits>
#include <numeric>

#include "basics.h"

namespace jscsp {

template <class T>
class Quadratic {
 public:
  static constexpr Index kMostAxes = 3;
  using Point = std::array<T, kMostAxes>;  // in samples, from the middle one

  Quadratic(const T* f, const Indices& strides) : value_(*f), rank_(length(strides)) {
    for (Index a = 0; a < rank_; ++a) {
      const Index i = strides[a];
      slope_[a] = (f[i] - f[-i]) / 2;
      curvature_[a][a] = (f[i] - *f) + (f[-i] - *f);
      bend_ = std::max(bend_, std::abs(curvature_[a][a]));
      for (Index b = 0; b < a; ++b) {
        const Index j = strides[b];
        curvature_[a][b] = ((f[i + j] - f[i - j]) - (f[j - i] - f[-i - j])) / 4;
        curvature_[b][a] = curvature_[a][b];
      }
    }
  }

  // The size of the largest second difference along an axis.
  [[nodiscard]] T bend() const { return bend_; }

  [[nodiscard]] T at(const Point& t) const {
    T sum = value_;
    for (Index a = 0; a < rank_; ++a) sum += t[a] * (slope_[a] + slope_at(t, a)) / 2;
    return sum;
  }

  // Nearly the highest point between these bounds, by climbing from `t` along one axis at a time.
  [[nodiscard]] Point top(Point t, const Point& low, const Point& high) const {
    constexpr Index kRounds = 3;
    for (Index round = 0; round < kRounds; ++round) {
      JSCSP_UNROLLED
      for (Index a = 0; a < kMostAxes; ++a) {
        if (a == rank_) break;
        const T fall = std::max(-curvature_[a][a], std::numeric_limits<T>::min());
        t[a] = std::min(std::max(t[a] + (slope_at(t, a) / fall), low[a]), high[a]);
      }
    }
    return t;
  }

 private:
  [[nodiscard]] T slope_at(const Point& t, Index a) const {
    return std::inner_product(t.begin(), t.end(), curvature_[a].begin(), slope_[a]);
  }

  T value_, bend_ = 0;
  Index rank_;
  Point slope_{};
  std::array<Point, kMostAxes> curvature_{};
};

}  // namespace jscsp
