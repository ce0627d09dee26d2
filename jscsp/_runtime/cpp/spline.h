// From the samples of an axis to a coarse lattice and back, by a discrete B-spline.
//
// Both ways add weighted differences to one value, so a constant stays exactly constant.
#pragma once

#include <numeric>

#include "grid.h"

namespace jscsp {

inline Index floor_quotient(Index a, Index b) { return (a / b) - (a % b < 0 ? 1 : 0); }

// An even number of boxes of `step` samples, convolved. It sums to 1.
inline std::vector<double> spline(Index step, Index boxes) {
  std::vector<double> taps{1};
  for (Index box = 0; box < boxes; ++box) {
    std::vector<double> wider(taps.size() + step - 1);
    double sum = 0;
    // Only the rising half, in which a running sum does not cancel.
    for (Index n = 0; 2 * n < length(wider); ++n) {
      sum += (n < length(taps) ? taps[n] : 0) - (n >= step ? taps[n - step] : 0);
      wider[n] = wider[wider.size() - 1 - n] = sum * (1 / static_cast<double>(step));
    }
    taps = std::move(wider);
  }
  return taps;
}

// The spline's means of the extended signal, around consecutive nodes.
template <class W>
class Decimation {
 public:
  Decimation(const Grid& grid, Index axis, const std::vector<double>& spline, Index step,
             Index first, Index count)
      : size_(length(spline)), step_(step), first_(first), weights_(spline.begin(), spline.end()) {
    const Index last = floor_quotient(grid.lengths[axis] - 1 - (size_ / 2), step);
    inner_ = std::clamp<Index>(parts(size_ / 2, step) - first, 0, count);
    outer_ = std::clamp<Index>(last + 1 - first, inner_, count);
    for (Index node = 0; node < inner_; ++node) add_node(grid, axis, (first + node) * step);
    for (Index node = outer_; node < count; ++node) add_node(grid, axis, (first + node) * step);
    starts_.push_back(length(runs_));
  }

  // Of `count` nodes from `first` on. Each sample and each node is `width` numbers in a row.
  template <class S>
  JSCSP_INLINE void run(const S* in, Index width, Index first, Index count, W cval, W* out) const {
    constexpr Index kColumns = 1024;  // of which the rows that nodes share stay in the cache
    for (Index at = 0; at < width; at += kColumns) {
      for (Index node = first; node < first + count; ++node) {
        W* means = out + ((node - first) * width) + at;
        const Index ahead =
            width == 1 && node >= inner_ ? std::min(outer_, first + count) - node : 0;
        if (ahead > 0 && step_ == 2) {
          halve(in + (2 * (first_ + node)), ahead, means);
          node += ahead - 1;
        } else if (ahead >= 4) {
          const S* centre = in + ((first_ + node) * step_);
          for (Index k = 0; k < 4; ++k) means[k] = centre[k * step_];
          add_dots<4>(weights_.data(), centre - (size_ / 2), size_, centre, means);
          node += 3;
        } else {
          mean(node, in + at, width, std::min(kColumns, width - at), cval, means);
        }
      }
    }
  }

 private:
  // Consecutive samples, and where their weights start.
  struct Run {
    Index source, count, weights;
  };

  template <class S>
  JSCSP_INLINE void mean(Index node, const S* in, Index stride, Index count, W cval,
                         W* __restrict out) const {
    const bool is_inner = node >= inner_ && node < outer_;
    const Index own = (first_ + node) * step_;
    const Index listed = node < inner_ ? node : node - outer_ + inner_;
    const Run whole{own - (size_ / 2), size_, 0};
    const S* centre = in + ((is_inner ? own : centres_[listed]) * stride);
    const Run* first = is_inner ? &whole : runs_.data() + starts_[listed];
    const Run* end = is_inner ? first + 1 : runs_.data() + starts_[listed + 1];
    if (end - first == 1 && first->source == kOutside) return void(std::fill_n(out, count, cval));
    std::fill_n(out, count, W{0});
    for (const Run* run = first; run != end; ++run) {
      const W* weights = &weights_[run->weights];
      if (run->source == kOutside) {
        for (Index k = 0; k < count; ++k) out[k] += *weights * (cval - centre[k]);
      } else if (stride == 1) {
        add_dots<1>(weights, in + run->source, run->count, centre, out);
      } else {
        add_rows(weights, in + (run->source * stride), run->count, stride, centre, count, out);
      }
    }
    for (Index k = 0; k < count; ++k) out[k] += centre[k];
  }

  void add_node(const Grid& grid, Index axis, Index centre) {
    const Index extent = grid.lengths[axis];
    const bool repeats = grid.modes[axis] != kNearest && grid.modes[axis] != kConstant;
    const Index source = grid.source(axis, centre);
    centres_.push_back(source == kOutside ? std::clamp<Index>(centre, 0, extent - 1) : source);
    starts_.push_back(length(runs_));
    for (Index done = 0; done < size_;) {
      const Index at = centre - (size_ / 2) + done;
      const Index from = grid.source(axis, at);
      Index count = size_ - done;
      if (!repeats && !below(at, extent)) {
        if (at < 0) count = std::min(count, -at);
        runs_.push_back({from, 1, length(weights_)});
        const auto lumped = weights_.begin() + done;
        weights_.push_back(static_cast<W>(std::accumulate(lumped, lumped + count, 0.0)));
      } else if (from > 0 && grid.source(axis, at + 1) == from - 1) {
        count = std::min(count, from + 1);  // a mirror image takes the weights of the other half
        runs_.push_back({from + 1 - count, count, size_ - done - count});
      } else {
        const bool goes_on = grid.source(axis, at + 1) == from + 1;
        count = std::min(count, goes_on ? extent - from : 1);
        runs_.push_back({from, count, done});
      }
      done += count;
    }
    // On a short axis, most of the work would go into reading samples again.
    const Index shortest = grid.modes[axis] == kWrap ? size_ : 8 * size_;
    if (repeats && extent < shortest && length(runs_) > starts_.back() + 1) merge_runs();
  }

  void merge_runs() {
    const std::vector<Run> runs(runs_.begin() + starts_.back(), runs_.end());
    Index lowest = kLargest;
    Index end = 0;
    for (const Run& run : runs) {
      lowest = std::min(lowest, run.source);
      end = std::max(end, run.source + run.count);
    }
    runs_.resize(starts_.back());
    runs_.push_back({lowest, end - lowest, length(weights_)});
    weights_.resize(weights_.size() + end - lowest);
    for (const Run& run : runs) {
      W* sums = &weights_[runs_.back().weights + run.source - lowest];
      for (Index k = 0; k < run.count; ++k) sums[k] += weights_[run.weights + k];
    }
  }

  template <class S>
  JSCSP_INLINE static void add_rows(const W* weights, const S* in, Index rows, Index stride,
                                    const S* centre, Index count, W* __restrict out) {
    const auto term = [=](Index row, Index k) JSCSP_INLINE {
      return weights[row] * (W{in[(row * stride) + k]} - W{centre[k]});
    };
    Index row = 0;
    for (; row + 6 <= rows; row += 6) {
      for (Index k = 0; k < count; ++k) {
        out[k] += (term(row, k) + term(row + 1, k) + term(row + 2, k)) +
                  (term(row + 3, k) + term(row + 4, k) + term(row + 5, k));
      }
    }
    for (; row < rows; ++row) {
      for (Index k = 0; k < count; ++k) out[k] += term(row, k);
    }
  }

  // The means round every other sample of a line. That spline is shorter than a vector, so the
  // vectors go across the nodes.
  template <class S>
  JSCSP_INLINE void halve(const S* centres, Index count, W* __restrict out) const {
    std::fill_n(out, count, W{0});
    for (Index n = 1; n <= size_ / 2; ++n) {
      const W weight = weights_[(size_ / 2) + n];
      for (Index k = 0; k < count; ++k) {
        const W centre = centres[2 * k];
        out[k] += weight * ((centres[(2 * k) - n] - centre) + (centres[(2 * k) + n] - centre));
      }
    }
    for (Index k = 0; k < count; ++k) out[k] += centres[2 * k];
  }

  // The weighted differences from a centre, for nodes whose samples lie side by side.
  template <Index kNodes, class S>
  JSCSP_INLINE void add_dots(const W* weights, const S* in, Index count, const S* centre,
                             W* out) const {
    constexpr Index kLanes = 32 / sizeof(W);
    using Sums = typename Vectors<W, 32>::Type;
    using Samples = typename Vectors<S, kLanes * sizeof(S)>::Type;
    std::array<Sums, kNodes> sums{};
    const auto add = [&, step = step_](Index at, Sums taps) JSCSP_INLINE {
      for (Index k = 0; k < kNodes; ++k) {
        const Sums samples = __builtin_convertvector(load<Samples>(in + (k * step) + at), Sums);
        sums[k] += taps * (samples - W{centre[k * step]});
      }
    };
    for (Index at = 0; at + kLanes <= count; at += kLanes) add(at, load<Sums>(weights + at));
    if (count >= kLanes) {  // the last vector overlaps what is done
      static constexpr std::array<W, 16> kMask{0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1};
      const Sums mask = load<Sums>(&kMask[8 - kLanes + (count % kLanes)]);
      add(count - kLanes, mask * load<Sums>(weights + count - kLanes));
    }
    for (Index k = 0; k < kNodes; ++k) {
      const auto halves = load<std::array<typename Vectors<W, 16>::Type, 2>>(&sums[k]);
      const auto half = halves[0] + halves[1];
      W sum = 0;
      for (Index lane = 0; lane < kLanes / 2; ++lane) sum += half[lane];
      for (Index at = 0; count < kLanes && at < count; ++at) {
        sum += weights[at] * (W{in[(k * step_) + at]} - W{centre[k * step_]});
      }
      out[k] += sum;
    }
  }

  Index size_, step_, first_;
  Index inner_, outer_;     // nodes between these two read nothing past the ends, so need no runs
  std::vector<W> weights_;  // the spline's, then those of runs that were joined
  std::vector<Run> runs_;
  Indices starts_, centres_;  // of each listed node
};

// A sample is the node before it, plus weighted steps between the `boxes` nodes around it.
template <class W>
class Interpolation {
 public:
  Interpolation(const std::vector<double>& spline, Index step, Index boxes)
      : step_(step), terms_(boxes - 1), weights_((terms_ * step) + kWidestVector) {
    const auto share = [&](Index node, Index phase) {
      const Index n = (length(spline) / 2) + phase - ((node - lead()) * step);
      return below(n, length(spline)) ? spline[n] * static_cast<double>(step) : 0;
    };
    for (Index phase = 0; phase < step; ++phase) {
      double sum = 0;
      for (Index k = 0; k < lead(); ++k) weights_[(k * step) + phase] = sum -= share(k, phase);
      sum = 0;
      for (Index k = terms_ - 1; k >= lead(); --k) {
        weights_[(k * step) + phase] = sum += share(k + 1, phase);
      }
    }
  }

  // The nodes that these samples read.
  [[nodiscard]] Index first_node(Index start) const {
    return floor_quotient(start, step_) - lead();
  }
  [[nodiscard]] Index nodes(Index start, Index size) const {
    return first_node(start + size - 1) - first_node(start) + terms_ + 1;
  }

  // Each node and each sample is `width` numbers in a row. `in` is the first node.
  template <int kBytes>
  JSCSP_INLINE void run(const W* in, Index width, Index start, Index size, W* out,
                        Scratch<W>& scratch) const {
    using V = Vectors<W, kBytes>;
    const Index cells = nodes(start, size) - terms_;
    const Index count = (cells + terms_ - 1) * width;
    W* steps = scratch.hold(count + (2 * kWidestVector) + std::max(cells * width, size));
    for (Index k = 0; k < count; ++k) steps[k] = in[k + width] - in[k];
    W* sums = steps + count + kWidestVector;
    const W* before = in + (lead() * width);
    const Index skipped = start - (floor_quotient(start, step_) * step_);
    if (width == 1 && 4 * step_ > 3 * V::kLanes) {
      for (Index cell = 0, at = 0; cell < cells; ++cell) {
        const Index phase = cell == 0 ? skipped : 0;
        const Index samples = std::min(step_ - phase, size - at);
        combine<V>(&weights_[phase], step_, steps + cell, 1, before[cell], samples, sums + at);
        at += samples;
      }
      return void(std::copy_n(sums, size, out));
    }
    // Otherwise vectors go across the samples that share a phase.
    for (Index at = 0; at < std::min(size, step_); ++at) {
      const Index first = (skipped + at) / step_ * width;
      const Index samples = parts(size - at, step_);
      const W* weights = &weights_[(skipped + at) % step_];
      combine<V>(steps + first, width, weights, step_, 0, samples * width, sums);
      if (width == 1) {
        for (Index k = 0; k < samples; ++k) out[at + (k * step_)] = before[first + k] + sums[k];
        continue;
      }
      for (Index k = 0; k < samples * width; k += width) {
        W* __restrict to = out + (at * width) + (k * step_);
        for (Index c = 0; c < width; ++c) to[c] = before[first + k + c] + sums[k + c];
      }
    }
  }

 private:
  [[nodiscard]] Index lead() const { return terms_ / 2; }

  // `base` plus rows that lie `gap` apart, times factors that lie `pitch` apart. Whole vectors are
  // read and written.
  template <class V>
  JSCSP_INLINE void combine(const W* rows, Index gap, const W* factors, Index pitch, W base,
                            Index count, W* out) const {
    using Vector = typename V::Type;
    const auto block = [=, terms = terms_](Index at, auto size) JSCSP_INLINE {
      std::array<Vector, decltype(size)::value> sums{};
      for (Index term = 0; term < terms; ++term) {
        for (Index k = 0; k < size; ++k) {
          sums[k] += factors[term * pitch] * load<Vector>(rows + (term * gap) + at + k * V::kLanes);
        }
      }
      for (Index k = 0; k < size; ++k) store(out + at + (k * V::kLanes), sums[k] + base);
    };
    Index at = 0;
    for (; at + (3 * V::kLanes) < count; at += 4 * V::kLanes) block(at, Bytes<4>{});
    for (; at < count; at += V::kLanes) block(at, Bytes<1>{});
  }

  Index step_, terms_;
  std::vector<W> weights_;  // (terms, phases)
};

}  // namespace jscsp
