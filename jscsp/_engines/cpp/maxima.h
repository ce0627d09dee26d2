// The maxima of a pointwise program over space and levels, and its values around given sites.
#pragma once

#include <limits>
#include <mutex>
#include <tuple>

#include "program.h"

namespace jscsp {

template <class T>
struct ProgramData {
  Indices code;
  std::vector<double> constants;
  Parameters<T> parameters;

  template <class W>
  [[nodiscard]] Program checked(const Recipe<T, W>& recipe, Index outputs) const {
    require(recipe.grid.batch == 1 && recipe.grid.channels == 1, "sites belong to one signal");
    require(recipe.grid.rank() <= 12, "a neighbourhood has too many axes");
    return {code, constants, parameters.count(recipe.levels), recipe.readings(), outputs};
  }
};

// Strongest first. Rows past `count` hold zeros, and `count` may exceed the rows.
template <class T>
struct Sites {
  View<std::int32_t> level, sample;
  View<T> strength;
  View<std::int32_t> count;
};

template <class T, class W>
class Maxima final : public Job {
 public:
  // Only strengths above zero and from `floor` up count.
  Maxima(Recipe<T, W> recipe, ProgramData<T> data, T floor, Sites<T> sites)
      : recipe_(std::move(recipe)),
        data_(std::move(data)),
        program_(data_.checked(recipe_, 1)),
        floor_(std::max(floor, std::numeric_limits<T>::min())),
        sites_(sites),
        tiles_(recipe_.tiles(whole(recipe_.grid), 1)),
        ones_(recipe_.grid.rank(), 1) {
    require(sites.level.size == sites.strength.size && sites.sample.size == sites.strength.size &&
                sites.count.size == 1,
            "the columns of the result differ in length");
    require(recipe_.grid.samples() <= kMostRows && recipe_.levels <= kMostRows,
            "the signal has too many samples for 32-bit sites");
    const Box around = Box{Indices(ones_.size(), 0), ones_}.grown(ones_);
    for_each_position(around, length(ones_), [&](const Indices& step) { steps_.push_back(step); });
  }

  [[nodiscard]] Index tasks() const override { return tiles_.count(); }

  void work() override {
    Fields<T, W> fields(recipe_);
    Machine<T> machine(program_, recipe_);
    Scratch<T> storage;
    std::vector<Site> found;
    for (Index task = 0; take(task);) {
      const Box tile = tiles_[task];
      fields.frame(tile.grown(ones_));
      T* ring = storage.hold(times(3, fields.size()));
      const auto map = [&](Index level) {
        return ring + (std::clamp<Index>(level, 0, recipe_.levels - 1) % 3 * fields.size());
      };
      for (Index level = -1; level < recipe_.levels; ++level) {
        if (level + 1 < recipe_.levels) evaluate(fields, machine, level + 1, map(level + 1));
        if (level < 0) continue;
        search(fields, tile, level, {map(level - 1), map(level), map(level + 1)}, found);
      }
    }
    std::sort(found.begin(), found.end());
    const std::scoped_lock lock(mutex_);
    std::vector<Site> merged(found_.size() + found.size());
    std::merge(found_.begin(), found_.end(), found.begin(), found.end(), merged.begin());
    found_ = std::move(merged);
  }

  void finish() override {
    sites_.count.data[0] = static_cast<std::int32_t>(std::min(length(found_), kMostRows));
    for (Index row = 0; row < sites_.strength.size; ++row) {
      const Site site = row < length(found_) ? found_[row] : Site{};
      sites_.strength.data[row] = site.strength;
      sites_.level.data[row] = site.level;
      sites_.sample.data[row] = site.sample;
    }
  }

 private:
  static constexpr Index kMostRows = std::numeric_limits<std::int32_t>::max();
  using Maps = std::array<const T*, 3>;

  struct Site {
    T strength;
    std::int32_t level, sample;
    bool operator<(const Site& other) const {
      return std::tie(other.strength, level, sample) <
             std::tie(strength, other.level, other.sample);
    }
  };

  void evaluate(Fields<T, W>& fields, Machine<T>& machine, Index level, T* map) const {
    fields.compute(0, level);
    machine.start_level(data_.parameters, level);
    for (Index at = fields.begin(); at < fields.end(); at += kChunk) {
      const Index count = std::min(kChunk, fields.end() - at);
      machine.run(fields, typename Fields<T, W>::Run{at}, count,
                  [&](Index, Index, const T* values) { std::copy_n(values, count, map + at); });
    }
  }

  void search(const Fields<T, W>& fields, const Box& tile, Index level, const Maps& maps,
              std::vector<Site>& found) const {
    const Index width = tile.size.back();
    const Box signal = whole(recipe_.grid);
    const Indices strides = strides_of(signal.size, 1);
    Indices shifts;
    for (const Indices& step : steps_) shifts.push_back(fields.shift(step));
    std::vector<char> promising(width);
    Indices position;
    for_each_row(tile, [&](const Indices& start) {
      const Index first = fields.place(start);
      // A quick test along the row and the one before and after it, where those lie inside.
      const Index across = length(start) - 2;
      const bool inner = across >= 0 && below(start[across] - 1, signal.size[across] - 2);
      sift(maps, first, inner ? shifts[(shifts.size() / 2) + 3] : 0, promising);
      promising.front() = promising.back() = 1;
      position = start;
      const char* flags = promising.data();
      for (Index k = 0; k < width; ++k) {
        const auto* next = static_cast<const char*>(std::memchr(flags + k, 1, width - k));
        k = next - flags;
        position.back() = start.back() + k;
        if (!is_maximum(maps, level, first + k, position, shifts)) continue;
        found.push_back({maps[1][first + k], static_cast<std::int32_t>(level),
                         static_cast<std::int32_t>(offset_in(signal, strides, position))});
      }
    });
  }

  void sift(const Maps& maps, Index first, Index pitch, std::vector<char>& promising) const {
    const T* finer = maps[0] + first;
    const T* here = maps[1] + first;
    const T* coarser = maps[2] + first;
    const auto loop = [=, floor = floor_, count = length(promising)](char* __restrict flags)
                          JSCSP_INLINE {
                            for (Index k = 0; k < count; ++k) {
                              const T beside = std::max(here[k - 1], here[k + 1]);
                              const T across = std::max(here[k - pitch], here[k + pitch]);
                              const T scale = std::max(std::max(finer[k], coarser[k]), floor);
                              flags[k] = here[k] >= std::max(std::max(beside, across), scale);
                            }
                          };
    vectorised(recipe_.grid.vector_bytes, [&](auto) JSCSP_INLINE { loop(promising.data()); });
  }

  // Among equals the first wins, so that a plateau has one maximum and a constant none.
  [[nodiscard]] bool is_maximum(const Maps& maps, Index level, Index place, const Indices& position,
                                const Indices& shifts) const {
    const T centre = maps[1][place];
    if (!(centre >= floor_) || std::isinf(centre)) return false;
    const Index count = length(shifts);
    bool slopes_away = false;
    for (const Index scale : {1, 0, 2}) {
      if (!below(level + scale - 1, recipe_.levels)) continue;
      for (Index k = 0; k < count; ++k) {
        const T other = maps[scale][place + shifts[k]];
        const bool is_earlier = (scale * count) + k < 3 * count / 2;
        if (other < centre) {
          slopes_away = slopes_away || (scale == 1 && exists(position, steps_[k]));
        } else if ((is_earlier || other != centre) && exists(position, steps_[k])) {
          return false;
        }
      }
    }
    return slopes_away;
  }

  [[nodiscard]] bool exists(const Indices& position, const Indices& step) const {
    const Grid& grid = recipe_.grid;
    for (Index axis = 0; axis < grid.rank(); ++axis) {
      const bool wraps = grid.modes[axis] == kWrap && grid.lengths[axis] > 2;
      if (!wraps && !below(position[axis] + step[axis], grid.lengths[axis])) return false;
    }
    return true;
  }

  Recipe<T, W> recipe_;
  ProgramData<T> data_;
  Program program_;
  T floor_;
  Sites<T> sites_;
  Tiles tiles_;
  Indices ones_;
  std::vector<Indices> steps_;
  std::mutex mutex_;
  std::vector<Site> found_;
};

// Each result has the shape (levels, a window of 2 × reach + 1 along each axis, sites). An end
// of the levels stands in for what lies past it. A site with a negative level gets zeros.
template <class T, class W>
class Windows final : public Job {
 public:
  Windows(Recipe<T, W> recipe, ProgramData<T> data, Index reach, Index levels,
          View<const std::int32_t> level, View<const std::int32_t> sample,
          std::vector<View<T>> results)
      : recipe_(std::move(recipe)),
        data_(std::move(data)),
        program_(data_.checked(recipe_, length(results))),
        reach_(recipe_.grid.rank(), reach),
        levels_(levels),
        level_(level),
        sample_(sample),
        results_(std::move(results)) {
    require(below(reach, kChunk), "a window is too wide");
    require(levels == 1 || levels == 3, "a window has one level or three");
    require(level.size == sample.size, "each site needs a level and a sample");
    size_ = product(Indices(reach_.size(), (2 * reach) + 1));
    for (const View<T>& result : results_) {
      require(result.size == times(levels_ * size_, level.size), "a result has the wrong size");
    }
  }

  [[nodiscard]] Index tasks() const override { return parts(level_.size, kSitesInTask); }

  void work() override {
    Fields<T, W> fields(recipe_);
    Machine<T> machine(program_, recipe_);
    Indices places;
    for (Index task = 0; take(task);) {
      const Index first = task * kSitesInTask;
      const Index end = std::min(first + kSitesInTask, level_.size);
      for (const View<T>& result : results_) {
        for (Index row = 0; row < levels_ * size_; ++row) {
          std::fill_n(result.data + (row * level_.size) + first, end - first, T{0});
        }
      }
      for (Index site = first; site < end; ++site) {
        if (level_.data[site] < 0) continue;
        const Box box = window(sample_.data[site]);
        fields.frame(box);
        if (places.empty()) {
          for_each_position(box, length(reach_),
                            [&](const Indices& at) { places.push_back(fields.place(at)); });
        }
        for (Index scale = 0; scale < levels_; ++scale)
          measure(fields, machine, places, site, scale);
      }
    }
  }

 private:
  static constexpr Index kSitesInTask = 32;

  [[nodiscard]] Box window(Index sample) const {
    Box box{reach_, Indices(reach_.size(), 1)};
    for (Index axis = length(reach_) - 1; axis >= 0; --axis) {
      box.start[axis] = sample % recipe_.grid.lengths[axis];
      sample /= recipe_.grid.lengths[axis];
    }
    return box.grown(reach_);
  }

  void measure(Fields<T, W>& fields, Machine<T>& machine, const Indices& places, Index site,
               Index scale) {
    const Index level =
        std::clamp<Index>(level_.data[site] + scale - (levels_ / 2), 0, recipe_.levels - 1);
    fields.compute(0, level);
    machine.start_level(data_.parameters, level, std::min(kChunk, size_));
    for (Index at = 0; at < size_; at += kChunk) {
      const Index count = std::min(kChunk, size_ - at);
      machine.run(fields, &places[at], count, [&](Index, Index number, const T* values) {
        T* column = results_[number].data + (((scale * size_) + at) * level_.size) + site;
        for (Index k = 0; k < count; ++k) column[k * level_.size] = values[k];
      });
    }
  }

  Recipe<T, W> recipe_;
  ProgramData<T> data_;
  Program program_;
  Indices reach_;
  Index levels_;
  View<const std::int32_t> level_, sample_;
  std::vector<View<T>> results_;
  Index size_;
};

}  // namespace jscsp
