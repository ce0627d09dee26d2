// The values of a pointwise program around given sites.
#pragma once

#include "program.h"

namespace jscsp {

// Each result has the shape (2 × reach + 1 along each axis, sites). A site on no level gets zeros.
template <class T, class W>
class Windows final : public Job {
 public:
  Windows(Recipe<T, W> recipe, ProgramData<T> data, Index reach, View<const std::int32_t> level,
          View<const std::int32_t> sample, std::vector<View<T>> results)
      : recipe_(std::move(recipe)),
        data_(std::move(data)),
        program_(data_.checked(recipe_, length(results))),
        reach_(reach),
        level_(level),
        sample_(sample),
        results_(std::move(results)) {
    require(below(reach, kChunk), "a window is too wide");
    require(level.size == sample.size, "each site needs a level and a sample");
    size_ = product(Indices(recipe_.grid.rank(), (2 * reach) + 1));
    for (const View<T>& result : results_) {
      require(result.size == times(size_, level.size), "a result has the wrong size");
    }
  }

  [[nodiscard]] Index tasks() const override { return parts(level_.size, kSitesInTask); }

  void work() override {
    const Index rank = recipe_.grid.rank();
    Fields<T, W> fields(recipe_, nullptr);  // coarse levels have too few sites to pay for stages
    Machine<T> machine(program_, recipe_);
    Box window{Indices(rank, 0), Indices(rank, (2 * reach_) + 1)};
    fields.frame(window);
    Indices places;
    for_each_position(window, rank, [&](const Indices& at) { places.push_back(fields.place(at)); });
    // A task's columns of all the results, whose own rows lie too far apart for the cache.
    std::vector<T> columns(times(length(results_) * kSitesInTask, size_));
    for (Index task = 0; take(task);) {
      const Index first = task * kSitesInTask;
      const Index count = std::min(kSitesInTask, level_.size - first);
      std::fill(columns.begin(), columns.end(), T{0});
      for (Index k = 0; k < count; ++k) {
        if (!below(level_.data[first + k], recipe_.levels)) continue;
        centre_on(sample_.data[first + k], window);
        fields.frame(window);
        measure(fields, machine, places, level_.data[first + k], &columns[k]);
      }
      const T* from = columns.data();
      for (const View<T>& result : results_) {
        for (Index row = 0; row < size_; ++row, from += kSitesInTask) {
          std::copy_n(from, count, result.data + (row * level_.size) + first);
        }
      }
    }
  }

 private:
  static constexpr Index kSitesInTask = 32;

  void centre_on(Index sample, Box& window) const {
    for (Index axis = length(window.start) - 1; axis >= 0; --axis) {
      window.start[axis] = (sample % recipe_.grid.lengths[axis]) - reach_;
      sample /= recipe_.grid.lengths[axis];
    }
  }

  void measure(Fields<T, W>& fields, Machine<T>& machine, const Indices& places, Index level,
               T* column) {
    fields.compute(0, level);
    machine.start_level(data_.parameters, level, std::min(kChunk, size_));
    for (Index at = 0; at < size_; at += kChunk) {
      const Index count = std::min(kChunk, size_ - at);
      machine.run(fields, &places[at], count, [&](Index, Index number, const T* values) {
        T* to = column + (((number * size_) + at) * kSitesInTask);
        for (Index k = 0; k < count; ++k) to[k * kSitesInTask] = values[k];
      });
    }
  }

  Recipe<T, W> recipe_;
  ProgramData<T> data_;
  Program program_;
  Index reach_;
  View<const std::int32_t> level_, sample_;
  std::vector<View<T>> results_;
  Index size_;
};

}  // namespace jscsp
