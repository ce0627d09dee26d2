// The maxima of a pointwise program over space and levels.
#pragma once

#include <limits>
#include <mutex>
#include <tuple>

#include "survey.h"

namespace jscsp {

// In the order of the samples. Rows past `count` hold zeros, and `count` may exceed the rows.
template <class T>
struct Sites {
  View<std::int32_t> level, sample;
  View<T> strength;
  View<std::int32_t> count;
};

template <class T, class W>
class Maxima final : public Job {
 public:
  // Only strengths above zero and from `floor` up count. Without a floor, noise would leave a
  // survey too many cells.
  Maxima(Recipe<T, W> recipe, ProgramData<T> data, T floor, Sites<T> sites, bool may_survey)
      : recipe_(std::move(recipe)),
        data_(std::move(data)),
        program_(data_.checked(recipe_, 1)),
        floor_(std::max(floor, std::numeric_limits<T>::min())),
        sites_(sites),
        signal_(whole(recipe_.grid)),
        strides_(strides_of(signal_.size, 1)),
        tiles_(recipe_.tiles(signal_, 1)),
        ones_(recipe_.grid.rank(), 1),
        trial_(recipe_, program_, data_.parameters, floor_, middle(),
               may_survey && floor > 0 && recipe_.grid.samples() >= kFewestToSurvey ? 1 : 0) {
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
    // Lines and edges leave a survey too many cells, so a small one goes first.
    trial_.run();
    choosing_.share_out(1, [&](Index) {
      const Index octaves = trial_.is_mostly_sparse() ? recipe_.levels : 0;
      survey_ = std::make_unique<Survey<T, W>>(recipe_, program_, data_.parameters, floor_, signal_,
                                               octaves);
    });
    survey_->run();
    planning_.share_out(1, [&](Index) { plan(); });
    Strengths<T, W> in_tiles(recipe_, stages_.get(), program_, data_.parameters);
    Strengths<T, W> in_boxes(recipe_, nullptr, program_, data_.parameters);
    std::vector<Site> found;
    for (Index task = 0; take(task, tiles_.count() + length(boxes_));) {
      if (task < tiles_.count()) {
        search_tile(in_tiles, in_boxes, tiles_[task], found);
      } else {
        const auto& [level, box] = boxes_[task - tiles_.count()];
        search_box(in_boxes, *box, level, found);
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
  static constexpr Index kFewestToSurvey = 1U << 18U;  // samples; less is searched whole as quickly
  static constexpr double kTrialShare = 0.03;

  struct Site {
    T strength;
    std::int32_t level, sample;
    bool operator<(const Site& other) const {
      return std::tie(sample, level) < std::tie(other.sample, other.level);
    }
  };

  // A small part of the signal, in its middle.
  [[nodiscard]] Box middle() const {
    Box box = signal_;
    const double side = std::pow(kTrialShare, 1 / static_cast<double>(length(box.size)));
    for (Index a = 0; a < length(box.size); ++a) {
      box.size[a] = 1 + static_cast<Index>(side * static_cast<double>(box.size[a]));
      box.start[a] = (recipe_.grid.lengths[a] - box.size[a]) / 2;
    }
    return box;
  }

  // Each level is searched whole, or in the boxes that the survey has left.
  void plan() {
    std::vector<bool> is_read(recipe_.levels);
    for (Index level = 0; level < recipe_.levels; ++level) {
      const bool is_whole = !survey_->is_sparse(level);
      is_read[level] = is_whole || (level + 1 < recipe_.levels && !survey_->is_sparse(level + 1));
      if (is_whole) continue;
      for (const Box& box : survey_->boxes(level)) boxes_.emplace_back(level, &box);
    }
    const Box region = signal_.grown(ones_).grown(recipe_.halo);
    stages_ = std::make_unique<Stages<T, W>>(recipe_, region, is_read);
  }

  void search_tile(Strengths<T, W>& in_tiles, Strengths<T, W>& in_boxes, const Box& tile,
                   std::vector<Site>& found) const {
    in_tiles.frame(tile.grown(ones_));
    for (Index level = 0; level < recipe_.levels; ++level) {
      if (survey_->is_sparse(level)) continue;
      if (level + 1 == recipe_.levels || !survey_->is_sparse(level + 1)) {
        collect(in_tiles, tile, level, found);
        continue;
      }
      // The coarser level is not needed whole, so it is read only at the maxima of these two.
      const Maps<T> maps{in_tiles.on(level - 1), in_tiles.on(level), nullptr};
      search(in_tiles.fields(), tile, level, maps, [&](const Indices& position, T strength) {
        if (tops_coarser_level(in_boxes, position, level))
          found.push_back(site(position, level, strength));
      });
    }
  }

  // The sample's own level is not judged again: a tile may round it otherwise, and at a tie the two
  // would then each keep another sample.
  bool tops_coarser_level(Strengths<T, W>& strengths, const Indices& position, Index level) const {
    strengths.frame(Box{position, ones_}.grown(ones_));
    const Index place = strengths.fields().place(position);
    const T centre = strengths.on(level)[place];
    const T* coarser = strengths.on(level + 1) + place;
    return std::all_of(steps_.begin(), steps_.end(), [&](const Indices& step) {
      return coarser[strengths.fields().shift(step)] <= centre || !exists(position, step);
    });
  }

  // Most boxes hold no maximum even on their own level, and then need no other.
  void search_box(Strengths<T, W>& strengths, const Box& box, Index level,
                  std::vector<Site>& found) const {
    bool has_top = false;
    strengths.frame(box.grown(ones_));
    search(strengths.fields(), box, level, {nullptr, strengths.on(level), nullptr},
           [&](const Indices&, T) { has_top = true; });
    if (has_top) collect(strengths, box, level, found);
  }

  void collect(Strengths<T, W>& strengths, const Box& box, Index level,
               std::vector<Site>& found) const {
    search(strengths.fields(), box, level, strengths.around(level),
           [&](const Indices& position, T strength) {
             found.push_back(site(position, level, strength));
           });
  }

  [[nodiscard]] Site site(const Indices& position, Index level, T strength) const {
    return {strength, static_cast<std::int32_t>(level),
            static_cast<std::int32_t>(offset_in(signal_, strides_, position))};
  }

  // Calls `visit(position, strength)` for each maximum. A level whose map is null is not compared.
  template <class Visit>
  void search(const Fields<T, W>& fields, const Box& tile, Index level, const Maps<T>& maps,
              const Visit& visit) const {
    const Index width = tile.size.back();
    Indices shifts(steps_.size());
    for (Index k = 0; k < length(steps_); ++k) shifts[k] = fields.shift(steps_[k]);
    std::vector<char> promising(width);
    Indices position;
    for_each_row(tile, [&](const Indices& start) {
      const Index first = fields.place(start);
      // A quick test along the row and the one before and after it, where those lie inside.
      const Index across = length(start) - 2;
      const bool inner = across >= 0 && below(start[across] - 1, signal_.size[across] - 2);
      sift(maps, first, inner ? shifts[(shifts.size() / 2) + 3] : 0, promising);
      promising.front() = promising.back() = 1;
      position = start;
      for (Index k = 0; k < width; ++k) {
        k = next_flag(promising, k);
        position.back() = start.back() + k;
        if (is_maximum(maps, level, first + k, position, shifts))
          visit(position, maps[1][first + k]);
      }
    });
  }

  void sift(const Maps<T>& maps, Index first, Index pitch, std::vector<char>& promising) const {
    const T* here = maps[1] + first;
    const T* finer = maps[0] != nullptr ? maps[0] + first : here;
    const T* coarser = maps[2] != nullptr ? maps[2] + first : here;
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
  [[nodiscard]] bool is_maximum(const Maps<T>& maps, Index level, Index place,
                                const Indices& position, const Indices& shifts) const {
    const T centre = maps[1][place];
    if (!(centre >= floor_) || std::isinf(centre)) return false;
    const Index count = length(shifts);
    bool slopes_away = false;
    for (const Index scale : {1, 0, 2}) {
      if (!below(level + scale - 1, recipe_.levels) || maps[scale] == nullptr) continue;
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
  Box signal_;
  Indices strides_;
  Tiles tiles_;
  Indices ones_;
  Survey<T, W> trial_;
  std::unique_ptr<Survey<T, W>> survey_;
  Phase choosing_, planning_;
  std::vector<std::pair<Index, const Box*>> boxes_;
  std::unique_ptr<Stages<T, W>> stages_;
  std::vector<Indices> steps_;
  std::mutex mutex_;
  std::vector<Site> found_;
};

}  // namespace jscsp
