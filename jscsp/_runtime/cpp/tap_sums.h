// The inner loops of convolution. Each output has the same sum in the same order wherever it
// lies, so a constant stays constant and a flip is exact.
#pragma once

#include <algorithm>

#include "basics.h"

namespace jscsp {

// In the order of Symmetry in taps.py. A balanced kernel is even, weighs differences from the
// centre, and holds its whole sum in the first tap.
enum Symmetry : std::uint8_t { kEven, kOdd, kBalanced, kSymmetries };

template <class W>
struct Kernel {
  std::vector<W> taps;  // on 0..radius
  Index symmetry = kEven;

  [[nodiscard]] Index radius() const { return length(taps) - 1; }
};

// Outputs are made this many vectors at a time, which then share their loads.
constexpr Index kBlock = 4;
// How many samples ahead memory is asked for, since a processor follows only a few rows by itself.
constexpr Index kReadAhead = 128, kWriteAhead = 512;

// The lanes of two consecutive vectors, from `kFirst` on.
template <int kFirst, class V, int... kLane>
JSCSP_INLINE inline V joined(V first, V second, std::integer_sequence<int, kLane...> /*lanes*/) {
#ifdef __clang__
  return __builtin_shufflevector(first, second, (kFirst + kLane)...);
#else
  return __builtin_shuffle(first, second, decltype(first < second){(kFirst + kLane)...});
#endif
}

// The sums of a block of outputs that lie `gap` apart, and whose inputs lie `step` apart. Taps are
// added from the tail inwards, so that small terms are not lost.
template <class V, Symmetry kSymmetry, class W>
struct Block {
  const W* centre;
  Index gap, step;
  const W* taps;
  std::array<V, kBlock> sums{};

  [[nodiscard]] JSCSP_INLINE V input(Index output, Index n) const {
    return load<V>(centre + (output * gap) + (n * step));
  }

  JSCSP_INLINE void add(Index output, W tap, V before, V after) {
    V pair = kSymmetry == kOdd ? before - after : before + after;
    if (kSymmetry == kBalanced) pair -= W{2} * input(output, 0);
    sums[output] += tap * pair;
  }

  // Taps n, n - period and so on.
  JSCSP_INLINE void add_every(Index n, Index period) {
    for (; n > 0; n -= period) {
      for (Index k = 0; k < kBlock; ++k) add(k, taps[n], input(k, -n), input(k, n));
    }
  }

  // As `add_every`, where `period` steps are one gap. Each tap then reads what the one before it
  // read for the next output, so only two vectors are new.
  JSCSP_INLINE void add_sliding(Index n, Index period) {
    std::array<V, kBlock> before;
    std::array<V, kBlock> after;
    for (Index k = 1; k < kBlock; ++k) {
      before[k - 1] = input(k - 1, -n);
      after[k] = input(k, n);
    }
    // The rings turn by renaming their entries, never by moving them.
    const auto add_tap = [&](Index turn) JSCSP_INLINE {
      before[(turn + kBlock - 1) % kBlock] = input(kBlock - 1, -n);
      after[(kBlock - turn) % kBlock] = input(0, n);
      for (Index k = 0; k < kBlock; ++k) {
        add(k, taps[n], before[(k + turn) % kBlock], after[(k + kBlock - turn) % kBlock]);
      }
      n -= period;
      return n > 0;
    };
    static_assert(kBlock == 4);
    while (add_tap(0) && add_tap(1) && add_tap(2) && add_tap(3)) {
    }
  }

  // As `add_every(radius, 1)`, for outputs side by side. A vector as long as a cache line lies
  // across two of them wherever it starts in the middle of one, so those are put together in
  // registers instead.
  template <int... kLane>
  JSCSP_INLINE void add_shifted(Index radius, std::integer_sequence<int, kLane...> lanes) {
    constexpr int kLanes = sizeof...(kLane);
    for (Index far = (radius - 1) / kLanes * kLanes; far >= 0; far -= kLanes) {
      std::array<V, kBlock + 1> before;
      std::array<V, kBlock + 1> after;
      for (Index k = 0; k <= kBlock; ++k) {
        before[k] = input(k - 1, -far);
        after[k] = input(k, far);
      }
      const auto add_tap = [&](auto lane) JSCSP_INLINE {
        constexpr int kNear = kLanes - decltype(lane)::value;
        if (far + kNear > radius) return;
        for (Index k = 0; k < kBlock; ++k) {
          add(k, taps[far + kNear], joined<kLanes - kNear>(before[k], before[k + 1], lanes),
              joined<kNear>(after[k], after[k + 1], lanes));
        }
      };
      (add_tap(Bytes<kLane>{}), ...);
    }
  }

  JSCSP_INLINE void finish(W* out, Index out_gap) const {
    const W tap = taps[0];
    for (Index k = 0; k < kBlock; ++k) store(out + (k * out_gap), sums[k] + (tap * input(k, 0)));
  }
};

// Runs `body(bytes, symmetry)` with both as compile-time constants.
template <class Body>
void specialised(Index bytes, Index symmetry, const Body& body) {
  const auto run = [&](auto kind) {
    vectorised(bytes, [&](auto width) JSCSP_INLINE { body(width, kind); });
  };
  if (symmetry == kEven) return run(std::integral_constant<Symmetry, kEven>{});
  if (symmetry == kOdd) return run(std::integral_constant<Symmetry, kOdd>{});
  run(std::integral_constant<Symmetry, kBalanced>{});
}

// Convolves down the columns. `in` starts a radius above the first output. Rows are rounded up to
// whole blocks and columns to whole vectors, and both arrays need the room.
template <class W>
void sum_down(Index bytes, const Kernel<W>& kernel, const W* in, Index pitch, W* out,
              Index out_pitch, Index rows, Index columns) {
  const W* taps = kernel.taps.data();
  const Index radius = kernel.radius();
  specialised(bytes, kernel.symmetry, [&](auto width, auto symmetry) JSCSP_INLINE {
    using V = Vectors<W, decltype(width)::value>;
    using Sums = Block<typename V::Type, decltype(symmetry)::value, W>;
    [=]() JSCSP_INLINE {  // with copies, which a store cannot change
      for (Index row = 0; row < rows; row += kBlock) {
        for (Index column = 0; column < columns; column += V::kLanes) {
          Sums block{in + ((row + radius) * pitch) + column, pitch, pitch, taps};
          for (Index k = 0; k < kBlock; ++k)
            __builtin_prefetch(block.centre + ((radius + k) * pitch) + kReadAhead);
          if (radius > 0) block.add_sliding(radius, 1);
          block.finish(out + (row * out_pitch) + column, out_pitch);
        }
      }
    }();
  });
}

// Along a line, the taps of a long kernel are added in runs of those that lie a vector apart.
inline Index tap_period(Index radius, Index step, Index lanes) {
  return step == 1 && radius >= 2 * lanes ? lanes : 1;
}

// Convolves along a line whose samples are `step` apart. `in` starts a radius before the first
// output, and needs room for a vector before that and a block and a vector more. Exactly `count`
// outputs are written.
template <class W>
void sum_along(Index bytes, const Kernel<W>& kernel, const W* in, Index step, W* out, Index count) {
  const W* taps = kernel.taps.data();
  const Index radius = kernel.radius();
  specialised(bytes, kernel.symmetry, [&](auto width, auto symmetry) JSCSP_INLINE {
    using V = Vectors<W, decltype(width)::value>;
    using Sums = Block<typename V::Type, decltype(symmetry)::value, W>;
    constexpr Index kSpan = kBlock * V::kLanes;
    std::array<W, kSpan> tail;
    [=, rest = tail.data()]() JSCSP_INLINE {
      for (Index at = 0; at < count; at += kSpan) {
        Sums block{in + (radius * step) + at, V::kLanes, step, taps};
        if (tap_period(radius, step, V::kLanes) > 1) {
          for (Index n = radius; n > radius - V::kLanes; --n) block.add_sliding(n, V::kLanes);
        } else if (decltype(width)::value == kWidestVector && step == 1 && radius > 0) {
          block.add_shifted(radius, std::make_integer_sequence<int, V::kLanes>{});
        } else {
          block.add_every(radius, 1);
        }
        for (Index k = 0; k < kBlock; ++k)
          __builtin_prefetch(out + at + (k * V::kLanes) + kWriteAhead, 1);
        block.finish(at + kSpan <= count ? out + at : rest, V::kLanes);
      }
    }();
    std::copy_n(tail.data(), count % kSpan, out + count - (count % kSpan));
  });
}

// The sums of `sum_along`, for short lines that lie `pitch` apart. Each vector of a block comes
// from another line. Lines are rounded up to a multiple of kBlock and to whole vectors, and `in`
// needs the room.
template <class W>
void sum_along_short(Index bytes, const Kernel<W>& kernel, const W* in, Index pitch, Index step,
                     W* out, Index out_pitch, Index lines, Index count) {
  const Index radius = kernel.radius();
  specialised(bytes, kernel.symmetry, [&](auto width, auto symmetry) JSCSP_INLINE {
    using V = Vectors<W, decltype(width)::value>;
    using Sums = Block<typename V::Type, decltype(symmetry)::value, W>;
    const Index period = tap_period(radius, step, V::kLanes);
    std::array<W, kBlock * V::kLanes> sums;
    for (Index line = 0; line < lines; line += kBlock) {
      for (Index at = 0; at < count; at += V::kLanes) {
        Sums block{in + (line * pitch) + (radius * step) + at, pitch, step, kernel.taps.data()};
        for (Index n = radius; n > radius - period; --n) block.add_every(n, period);
        block.finish(sums.data(), V::kLanes);
        for (Index k = 0; k < std::min(kBlock, lines - line); ++k) {
          // Lane by lane, since std::copy_n would call memmove for these few numbers.
          W* to = out + ((line + k) * out_pitch) + at;
          for (Index n = 0; n < V::kLanes; ++n) {
            if (n < count - at) to[n] = sums[(k * V::kLanes) + n];
          }
        }
      }
    }
  });
}

}  // namespace jscsp
