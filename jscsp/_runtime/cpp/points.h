// A recipe's readings at many points, interpolated between levels and between samples.
#pragma once

#include <deque>

#include "fields.h"

namespace jscsp {

// Each point weighs `span` levels from its `first` on, and `taps` samples along each axis from its
// `corner` on. A corner lies at most `taps / 2` before the signal, and as far before its end.
template <class T>
struct PointData {
  View<const std::int32_t> first;
  View<const T> shares;  // (points, span)
  View<const std::int32_t> corner;
  View<const T> weights;  // (points, axes, taps)
  View<T> result;         // (points, readings)
};

// The points are sorted by tile and by level. A tile holds `span` levels at a time, and skips those
// that none of its points reads.
template <class T, class W>
class Points final : public Job {
 public:
  Points(Recipe<T, W> recipe, PointData<T> data)
      : recipe_(std::move(recipe)),
        data_(data),
        rank_(recipe_.grid.rank()),
        count_(std::max<Index>(data.first.size, 1)),
        span_(data.shares.size / count_),
        taps_(data.weights.size / times(count_, rank_)),
        rim_(rank_, taps_ / 2),
        tiles_(recipe_.tiles(whole(recipe_.grid), taps_ / 2, /*small=*/true)),
        stages_(recipe_, whole(recipe_.grid).grown(rim_).grown(recipe_.halo)) {
    require(recipe_.grid.batch == 1 && recipe_.grid.channels == 1, "points belong to one signal");
    require(span_ > 0 && span_ <= recipe_.levels && taps_ > 0 && taps_ % 2 == 0 && taps_ < kChunk &&
                recipe_.derived == 0,
            "the points' weights do not suit the recipe");
    require(data.first.size == count_ && data.corner.size == count_ * rank_ &&
                data.shares.size == count_ * span_ && data.weights.size == count_ * rank_ * taps_ &&
                data.result.size == times(count_, recipe_.readings()),
            "the columns of the points differ in length");
    sort_points();
  }

  [[nodiscard]] Index tasks() const override { return tiles_.count(); }

  void work() override {
    Reader reader(*this);
    for (Index tile = 0; take(tile);) {
      Index done = 0;  // the levels before this one are in the ring, or no longer needed
      for (Fields<T, W>& fields : reader.ring) fields.frame(tiles_[tile].grown(rim_));
      reader.find_rows();
      for (Index first = 0; first < recipe_.levels; ++first) {
        const Index* group = &starts_[(tile * recipe_.levels) + first];
        if (group[0] == group[1]) continue;
        for (done = std::max(done, first); done < first + span_; ++done) {
          reader.ring[done % span_].compute(0, done);
        }
        vectorised(recipe_.grid.vector_bytes, [&](auto bytes) JSCSP_INLINE {
          constexpr int kBytes = std::min<int>(decltype(bytes)::value, kLanes * sizeof(W));
          for (Index k = group[0]; k < group[1]; ++k) {
            reader.template read<Vectors<W, kBytes>>(order_[k], first);
          }
        });
      }
    }
  }

 private:
  static constexpr Index kLanes = 8;  // a window's rows are padded to whole multiples of this

  class Reader {
   public:
    explicit Reader(Points& job) : job_(job), corner_(job.rank_) {
      const Recipe<T, W>& recipe = job.recipe_;
      for (Index k = 0; k < job.span_; ++k) ring.emplace_back(recipe, &job.stages_);
      for (const Index halo : recipe.halo) sides_.push_back(job.taps_ + (2 * halo));
      sides_.back() = parts(sides_.back(), kLanes) * kLanes;
      strides_ = strides_of(sides_, 1);
      size_ = product(sides_);
      window_.resize(times(size_, recipe.filters));
      sources_.resize(job.span_);
    }

    void find_rows() {
      rows_.clear();
      for_each_row(Box{Indices(job_.rank_, 0), sides_},
                   [&](const Indices& start) { rows_.push_back(ring[0].shift(start)); });
    }

    template <class V>
    JSCSP_INLINE void read(Index point, Index first) {
      blend<V>(point, first);
      for (Index field = 0; field < job_.recipe_.filters; ++field) {
        interpolate<V>(&window_[field * size_],
                       job_.data_.weights.data + (point * job_.rank_ * job_.taps_));
      }
      Index place = point * job_.recipe_.readings();
      for (const Stencil& stencil : job_.recipe_.stencils) {
        W sum = 0;
        for (const Term& term : stencil) {
          const W other = term.minus.empty() ? 0 : value(term.field, term.minus);
          sum += static_cast<W>(term.weight) * (value(term.field, term.plus) - other);
        }
        job_.data_.result.data[place++] = static_cast<T>(sum);
      }
    }

    std::deque<Fields<T, W>> ring;

   private:
    // Each field's window round the point, with its halo, summed over the levels.
    template <class V>
    JSCSP_INLINE void blend(Index point, Index first) {
      using Vector = typename V::Type;
      for (Index a = 0; a < job_.rank_; ++a) {
        corner_[a] = job_.corner(point, a) - job_.recipe_.halo[a];
      }
      for (Index k = 0; k < job_.span_; ++k) {
        sources_[k] = ring[(first + k) % job_.span_].data() + ring[0].place(corner_);
      }
      const T* shares = job_.data_.shares.data + (point * job_.span_);
      W* out = window_.data();
      for (Index field = 0; field < job_.recipe_.filters; ++field) {
        for (const Index row : rows_) {
          for (Index at = 0; at < sides_.back(); at += V::kLanes, out += V::kLanes) {
            const Index place = (field * ring[0].size()) + row + at;
            Vector sum{};
            for (Index k = 0; k < job_.span_; ++k) {
              sum += W{shares[k]} * load<Vector>(sources_[k] + place);
            }
            store(out, sum);
          }
        }
      }
    }

    // In place, one axis after another, which leaves the field at the offsets up to the halo.
    template <class V>
    JSCSP_INLINE void interpolate(W* window, const T* weights) {
      using Vector = typename V::Type;
      const Index taps = job_.taps_;
      starts_.assign(1, 0);
      for (Index a = 0; a < job_.rank_; ++a, weights += taps) {
        const Index known = length(starts_);
        const Index stride = strides_[a];
        for (Index offset = 0; offset <= 2 * job_.recipe_.halo[a]; ++offset) {
          for (Index k = 0; k < known; ++k) {
            W* line = window + starts_[k] + (offset * stride);
            if (offset > 0) starts_.push_back(line - window);
            if (stride == 1) {
              W sum = 0;
              for (Index n = 0; n < taps; ++n) sum += weights[n] * line[n];
              *line = sum;
            }
            for (Index at = 0; at + V::kLanes <= stride; at += V::kLanes) {
              Vector sum{};
              for (Index n = 0; n < taps; ++n) {
                sum += W{weights[n]} * load<Vector>(line + (n * stride) + at);
              }
              store(line + at, sum);
            }
          }
        }
      }
    }

    [[nodiscard]] JSCSP_INLINE W value(Index field, const Indices& offset) const {
      Index place = field * size_;
      for (Index a = 0; a < job_.rank_; ++a) {
        place += (offset[a] + job_.recipe_.halo[a]) * strides_[a];
      }
      return window_[place];
    }

    const Points& job_;
    Indices sides_, strides_, rows_, corner_, starts_;
    Index size_;
    std::vector<W> window_;
    std::vector<const W*> sources_;
  };

  // A point's corner, held to the range that `PointData` states, so that no window leaves its
  // tile's rim.
  [[nodiscard]] Index corner(Index point, Index axis) const {
    const Index half = taps_ / 2;
    return std::clamp<Index>(data_.corner.data[(point * rank_) + axis], -half,
                             recipe_.grid.lengths[axis] - half);
  }

  // The sample whose tile reads a point: the first in the second half of its window, if the signal
  // has that one.
  [[nodiscard]] Index anchor(Index point, Index axis) const {
    return std::min(corner(point, axis) + (taps_ / 2), recipe_.grid.lengths[axis] - 1);
  }

  void sort_points() {
    Indices keys(count_);
    Indices position(rank_);
    starts_.assign(times(tiles_.count(), recipe_.levels) + 2, 0);
    for (Index point = 0; point < count_; ++point) {
      for (Index axis = 0; axis < rank_; ++axis) position[axis] = anchor(point, axis);
      const Index first = std::clamp<Index>(data_.first.data[point], 0, recipe_.levels - span_);
      keys[point] = (tiles_.holding(position) * recipe_.levels) + first;
      ++starts_[keys[point] + 2];
    }
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    order_.resize(count_);
    for (Index point = 0; point < count_; ++point) order_[starts_[keys[point] + 1]++] = point;
  }

  Recipe<T, W> recipe_;
  PointData<T> data_;
  Index rank_, count_, span_, taps_;
  Indices rim_;
  Tiles tiles_;
  Stages<T, W> stages_;
  Indices order_, starts_;  // the points in order, and where those of each tile and level start
};

}  // namespace jscsp
