// One level of a recipe over one box, and the readings taken from it.
#pragma once

#include "smoother.h"

namespace jscsp {

// Samples are worked on this many at a time, so that what lies between steps stays in the cache.
constexpr Index kChunk = 256;

// A sample's place is its offset in the box with its halo. Places in the halo may be read like
// any other between `begin` and `end`, which keeps the loops flat; their results mean nothing.
template <class T, class W>
class Fields {
 public:
  Fields(const Recipe<T, W>& recipe, Stages<T, W>* stages)
      : recipe_(recipe), smoother_(recipe, stages) {}

  void frame(const Box& box) {
    frame_ = box;  // into memory that it already has
    frame_.grow(recipe_.halo);
    if (box.size == shape_) return;
    shape_ = box.size;
    strides_ = strides_of(frame_.size, recipe_.grid.channels);
    size_ = times(strides_[0], frame_.size[0]);
    begin_ = place(box.start);
    // With room for a whole vector to be read from any place.
    data_ = storage_.hold(times(size_, recipe_.filters + recipe_.derived) + kWidestVector);
    stencils_.clear();
    for (const Stencil& stencil : recipe_.stencils) {
      stencils_.emplace_back();
      for (const Term& term : stencil) {
        const Index field = term.field * size_;
        stencils_.back().push_back({field + shift(term.plus), field + shift(term.minus),
                                    static_cast<W>(term.weight), !term.minus.empty()});
      }
    }
  }

  [[nodiscard]] const W* data() const { return data_; }
  [[nodiscard]] const Indices& strides() const { return strides_; }
  [[nodiscard]] Index size() const { return size_; }
  [[nodiscard]] Index begin() const { return begin_; }
  [[nodiscard]] Index end() const { return size_ - begin_; }
  [[nodiscard]] Index place(const Indices& position) const {
    return offset_in(frame_, strides_, position);
  }
  [[nodiscard]] Index shift(const Indices& steps) const {
    return std::inner_product(steps.begin(), steps.end(), strides_.begin(), Index{0});
  }

  void compute(Index item, Index level) {
    for (Index k = 0; k < recipe_.filters; ++k) {
      smoother_.run(item, level, k, frame_, data_ + (k * size_), strides_);
    }
    for (Index k = 0; k < recipe_.derived; ++k) {
      Index rim = 0;
      for (const Term& term : recipe_.stencils[k]) {
        rim = std::max({rim, std::abs(shift(term.plus)), std::abs(shift(term.minus))});
      }
      W* field = data_ + ((recipe_.filters + k) * size_);
      for (Index at = rim; at < size_ - rim; at += kChunk) {
        sum(stencils_[k], Run{at}, std::min(kChunk, size_ - rim - at), field + at);
      }
    }
  }

  // Consecutive places, which are indexed like a pointer to a list of places.
  struct Run {
    Index first;
    JSCSP_INLINE Index operator[](Index k) const { return first + k; }
  };

  // Writes one reading at up to kChunk places.
  template <class Places>
  void read(Index reading, Places places, Index count, T* out) const {
    sum(stencils_[recipe_.derived + reading], places, count, out);
  }

 private:
  struct PlacedTerm {
    Index plus, minus;
    W weight;
    bool subtracts;
  };

  // Two terms at a time, which is all that most stencils have.
  template <class Places, class Out>
  void sum(const std::vector<PlacedTerm>& terms, Places places, Index count, Out* out) const {
    vectorised(recipe_.grid.vector_bytes, [&, data = data_](auto) JSCSP_INLINE {
      alignas(kWidestVector) std::array<W, kChunk> sums;
      const auto value = [=](const PlacedTerm& term, Index k) JSCSP_INLINE {
        return term.weight * (data[term.plus + places[k]] - data[term.minus + places[k]]);
      };
      for (auto term = terms.begin(); term != terms.end();) {
        const bool is_first = term == terms.begin();
        const auto add = [&](const auto& more) JSCSP_INLINE {
          const auto each = [&, n = count](auto* to) JSCSP_INLINE {
            if (is_first) {
              for (Index k = 0; k < n; ++k) to[k] = more(k);
            } else {
              for (Index k = 0; k < n; ++k) to[k] = sums[k] + more(k);
            }
          };
          if (term == terms.end()) return each(out);
          each(sums.data());
        };
        const PlacedTerm one = *term++;
        if (!one.subtracts) {
          add([=](Index k) JSCSP_INLINE { return one.weight * data[one.plus + places[k]]; });
        } else if (term == terms.end() || !term->subtracts) {
          add([=](Index k) JSCSP_INLINE { return value(one, k); });
        } else {
          const PlacedTerm two = *term++;
          add([=](Index k) JSCSP_INLINE { return value(one, k) + value(two, k); });
        }
      }
    });
  }

  const Recipe<T, W>& recipe_;
  Smoother<T, W> smoother_;
  Box frame_;
  Indices shape_, strides_;
  Index size_ = 0, begin_ = 0;
  std::vector<std::vector<PlacedTerm>> stencils_;
  Scratch<W> storage_;
  W* data_ = nullptr;
};

}  // namespace jscsp
