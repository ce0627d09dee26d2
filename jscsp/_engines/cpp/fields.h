// One level of a recipe over one box, and the readings taken from it.
#pragma once

#include "recipe.h"
#include "separable.h"

namespace jscsp {

// Samples are worked on this many at a time, so that what lies between steps stays in the cache.
constexpr Index kChunk = 256;

// A sample's place is its offset in the box with its halo. Places in the halo may be read like
// any other between `begin` and `end`, which keeps the loops flat; their results mean nothing.
template <class T, class W>
class Fields {
 public:
  explicit Fields(const Recipe<T, W>& recipe) : recipe_(recipe), separable_(recipe.grid) {}

  void frame(const Box& box) {
    frame_ = box;  // into memory that it already has
    frame_.grow(recipe_.halo);
    if (box.size == shape_) return;
    shape_ = box.size;
    strides_ = strides_of(frame_.size, recipe_.grid.channels);
    size_ = times(strides_[0], frame_.size[0]);
    begin_ = place(box.start);
    data_ = storage_.hold(times(size_, recipe_.filters + recipe_.derived));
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
      separable_.run(recipe_.signal(item), recipe_.filter(level, k), frame_, data_ + (k * size_),
                     strides_);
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

  // Consecutive places, which go wherever a pointer to a list of places does.
  struct Run {
    Index first;
    JSCSP_INLINE Index operator[](Index k) const { return first + k; }
  };

  // At most kChunk places.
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

  template <class Places, class Out>
  void sum(const std::vector<PlacedTerm>& terms, Places places, Index count, Out* out) const {
    vectorised(recipe_.grid.vector_bytes, [&](auto) JSCSP_INLINE {
      alignas(kWidestVector) std::array<W, kChunk> sums;
      const auto add = [&](const PlacedTerm& term, auto is_first, auto* to) JSCSP_INLINE {
        const W* plus = data_ + term.plus;
        const W* minus = data_ + term.minus;
        const W weight = term.weight;
        const auto each = [&, n = count, at = places](const auto& value) JSCSP_INLINE {
          for (Index k = 0; k < n; ++k) {
            to[k] = is_first ? weight * value(at[k]) : sums[k] + (weight * value(at[k]));
          }
        };
        if (term.subtracts) {
          each([=](Index at) JSCSP_INLINE { return plus[at] - minus[at]; });
        } else {
          each([=](Index at) JSCSP_INLINE { return plus[at]; });
        }
      };
      if (terms.size() == 1) return add(terms[0], std::true_type{}, out);
      add(terms[0], std::true_type{}, sums.data());
      for (Index k = 1; k < length(terms) - 1; ++k) add(terms[k], std::false_type{}, sums.data());
      add(terms.back(), std::false_type{}, out);
    });
  }

  const Recipe<T, W>& recipe_;
  Separable<T, W> separable_;
  Box frame_;
  Indices shape_, strides_;
  Index size_ = 0, begin_ = 0;
  std::vector<std::vector<PlacedTerm>> stencils_;
  Scratch<W> storage_;
  W* data_ = nullptr;
};

}  // namespace jscsp
