// Pointwise programs run over every level, tile by tile, so that no level exists as a whole map.
#pragma once

#include "program.h"

namespace jscsp {

// Each sample has slots that last from level to level: first the results, then the given maps,
// then others, which like the results start at zero. `watch` runs on every sample. It also has
// `notes` passing slots after those, and where the first is not zero, `record` runs on the sample.
template <class T>
struct SweepData {
  Indices watch, record;
  std::vector<double> constants;
  Index slots = 0, notes = 0;
  Parameters<T> parameters;
  std::vector<View<const T>> maps;
  std::vector<View<T>> results;
  bool every_level = false;  // the results are stacked over the levels, not taken after the last
};

template <class T, class W>
class Sweep final : public Job {
 public:
  Sweep(Recipe<T, W> recipe, SweepData<T> data)
      : recipe_(std::move(recipe)),
        data_(checked(std::move(data), recipe_)),
        watch_(program(data_.watch)),
        record_(program(data_.record)),
        tiles_(recipe_.tiles(whole(recipe_.grid))) {}

  [[nodiscard]] Index tasks() const override { return recipe_.grid.batch * tiles_.count(); }

  void work() override {
    Worker worker(*this);
    for (Index task = 0; take(task);) {
      worker.sweep(task / tiles_.count(), tiles_[task % tiles_.count()]);
    }
  }

 private:
  static SweepData<T> checked(SweepData<T> data, const Recipe<T, W>& recipe) {
    constexpr Index kMostSlots = 1024;
    const Index size = recipe.grid.batch * recipe.grid.samples();
    require(recipe.grid.channels == 1, "a sweep takes no channels");
    require(below(data.slots, kMostSlots) && below(data.notes, kMostSlots) &&
                data.slots >= length(data.results) + length(data.maps),
            "the slots do not hold the results and maps");
    for (const auto& map : data.maps) require(map.size == size, "a map has the wrong size");
    for (const auto& result : data.results) {
      require(result.size == times(size, data.every_level ? recipe.levels : 1),
              "a result has the wrong size");
    }
    return data;
  }

  [[nodiscard]] Program program(const Indices& code) const {
    return {code, data_.constants, data_.parameters.count(recipe_.levels), recipe_.readings(),
            data_.slots + data_.notes};
  }

  class Worker {
   public:
    explicit Worker(const Sweep& job)
        : grid_(job.recipe_.grid),
          data_(job.data_),
          levels_(job.recipe_.levels),
          fields_(job.recipe_),
          watch_(job.watch_, job.recipe_),
          record_(job.record_, job.recipe_),
          notes_(data_.notes, kNoNotes.data()),
          waiting_notes_(data_.notes * kQueue) {}

    void sweep(Index item, const Box& tile) {
      fields_.frame(tile);
      const Index size = times(fields_.size(), data_.slots);
      slots_ = storage_.hold(size);
      if (!data_.every_level) std::fill_n(slots_, size, T{0});
      const Index results = length(data_.results);
      for (Index k = 0; k < length(data_.maps); ++k) {
        rows(item, tile, [&](Index sample, Index place, Index count) {
          std::copy_n(data_.maps[k].data + sample, count, slot(results + k) + place);
        });
      }
      for (Index level = 0; level < levels_; ++level) {
        run_level(item, level);
        if (!data_.every_level && level < levels_ - 1) continue;
        const Index stacked = item + (data_.every_level ? level * grid_.batch : 0);
        rows(stacked, tile, [&](Index sample, Index place, Index count) {
          for (Index k = 0; k < results; ++k) {
            std::copy_n(slot(k) + place, count, data_.results[k].data + sample);
          }
        });
      }
    }

   private:
    static constexpr Index kQueue = 2 * kChunk;
    static constexpr std::array<T, kChunk> kNoNotes{};

    T* slot(Index number) { return slots_ + (number * fields_.size()); }

    template <class Visit>
    void rows(Index item, const Box& tile, const Visit& visit) const {
      const Box signal = whole(grid_);
      const Indices strides = strides_of(grid_.lengths, 1);
      const Index first = item * grid_.samples();
      for_each_row(tile, [&](const Indices& start) {
        visit(first + offset_in(signal, strides, start), fields_.place(start), tile.size.back());
      });
    }

    void run_level(Index item, Index level) {
      fields_.compute(item, level);
      watch_.start_level(data_.parameters, level);
      record_.start_level(data_.parameters, level);
      for (Index at = fields_.begin(); at < fields_.end(); at += kChunk) {
        const Index count = std::min(kChunk, fields_.end() - at);
        const typename Fields<T, W>::Run run{at};
        watch_.run(fields_, run, count, [&](Index op, Index number, T* values) {
          if (number >= data_.slots) {
            notes_[number - data_.slots] = values;  // stores come last, so the register lasts
          } else if (op == kLoad) {
            std::copy_n(slot(number) + at, count, values);
          } else {
            std::copy_n(values, count, slot(number) + at);
          }
        });
        if (data_.notes > 0) enqueue(at, count);
        if (waiting_ >= kChunk) record(kChunk);
      }
      if (waiting_ > 0) record(waiting_);
    }

    void enqueue(Index at, Index count) {
      const T* wanted = notes_[0];
      Index end = waiting_;
      for (Index k = 0; k < count; ++k) {
        places_[end] = at + k;
        end += wanted[k] != 0 ? 1 : 0;
      }
      for (Index note = 1; note < data_.notes; ++note) {
        for (Index k = waiting_; k < end; ++k) {
          waiting_notes_[(note * kQueue) + k] = notes_[note][places_[k] - at];
        }
      }
      waiting_ = end;
    }

    // Takes the last of the samples that wait.
    void record(Index count) {
      waiting_ -= count;
      const Index* places = &places_[waiting_];
      record_.run(fields_, places, count, [&](Index op, Index number, T* values) {
        if (number >= data_.slots) {
          std::copy_n(&waiting_notes_[((number - data_.slots) * kQueue) + waiting_], count, values);
          return;
        }
        T* kept = slot(number);
        if (op == kLoad) {
          for (Index k = 0; k < count; ++k) values[k] = kept[places[k]];
        } else {
          for (Index k = 0; k < count; ++k) kept[places[k]] = values[k];
        }
      });
    }

    const Grid& grid_;
    const SweepData<T>& data_;
    Index levels_;
    Fields<T, W> fields_;
    Machine<T> watch_, record_;
    Scratch<T> storage_;
    T* slots_ = nullptr;
    std::vector<const T*> notes_;
    std::vector<T> waiting_notes_;
    std::array<Index, kQueue> places_{};
    Index waiting_ = 0;
  };

  Recipe<T, W> recipe_;
  SweepData<T> data_;
  Program watch_, record_;
  Tiles tiles_;
};

}  // namespace jscsp
