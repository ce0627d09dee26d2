// Convolution by FFT, in overlapping tiles that stay in the cache. The kernel is real, so two tiles
// go through at once, as the real and the imaginary part of one array.
#pragma once

#include <cmath>
#include <utility>

#include "grid.h"

namespace jscsp {

template <class T>
struct Parts {
  T real, imag;
};

// Stockham's FFT, which needs no reordering, for a length whose only prime factors are 2 and 3.
template <class T>
class Transform {
 public:
  explicit Transform(Index size) : size_(size) {
    require(size > 0 && size <= Index{1U << 24U}, "a transform's length is out of range");
    for (const Index radix : {4, 3, 2}) {
      for (; size % radix == 0; size /= radix) radices_.push_back(radix);
    }
    require(size == 1, "a transform's length must be a product of twos and threes");
    for (Index k = 0; k < size_; ++k) {
      const double angle =
          -2 * std::acos(-1.0) * static_cast<double>(k) / static_cast<double>(size_);
      roots_.push_back({static_cast<T>(std::cos(angle)), static_cast<T>(std::sin(angle))});
    }
  }

  // Transforms the columns of `in`, a vector of them at a time, and writes them as the rows of
  // `out`. So one call for each axis transforms them all, and leaves them in their first order.
  template <int kBytes>
  JSCSP_INLINE void run(Parts<T*> in, Parts<T*> out, Index columns, T* scratch) const {
    using V = typename Vectors<T, kBytes>::Type;
    constexpr Index kLanes = Vectors<T, kBytes>::kLanes;
    for (Index first = 0; first < columns; first += kLanes) {
      T* from = scratch;
      T* to = scratch + (2 * kLanes * size_);
      for (Index k = 0; k < size_; ++k) {
        const Index at = (k * columns) + first;
        store(from + (2 * k * kLanes), load<V>(in.real + at));
        store(from + (((2 * k) + 1) * kLanes), load<V>(in.imag + at));
      }
      Index stride = 1;
      for (const Index radix : radices_) {
        if (radix == 4) stage<V, 4>(from, to, stride);
        if (radix == 3) stage<V, 3>(from, to, stride);
        if (radix == 2) stage<V, 2>(from, to, stride);
        std::swap(from, to);
        stride *= radix;
      }
      const Index count = std::min(kLanes, columns - first);
      transpose<V>(from, count, out.real + (first * size_));
      transpose<V>(from + kLanes, count, out.imag + (first * size_));
    }
  }

 private:
  // Writes the first `count` lanes of every other vector as rows.
  template <class V>
  JSCSP_INLINE void transpose(const T* values, Index count, T* rows) const {
    constexpr Index kLanes = sizeof(V) / sizeof(T);
    Index start = 0;
    // A square is transposed by interleaving its halves log2(side) times.
    for (; count == kLanes && start + kLanes <= size_; start += kLanes) {
      std::array<V, kLanes> square{};
      std::array<V, kLanes> next{};
      JSCSP_UNROLLED
      for (Index k = 0; k < kLanes; ++k) square[k] = load<V>(values + (2 * (start + k) * kLanes));
      JSCSP_UNROLLED
      for (Index side = 1; side < kLanes; side *= 2) {
        JSCSP_UNROLLED
        for (Index k = 0; k < kLanes; k += 2) {
          interleave(square[k / 2], square[(k + kLanes) / 2], &next[k],
                     std::make_index_sequence<kLanes>{});
        }
        JSCSP_UNROLLED
        for (Index k = 0; k < kLanes; ++k) square[k] = next[k];
      }
      JSCSP_UNROLLED
      for (Index lane = 0; lane < kLanes; ++lane)
        store(rows + (lane * size_) + start, square[lane]);
    }
    for (; start < size_; ++start) {
      for (Index lane = 0; lane < count; ++lane)
        rows[(lane * size_) + start] = values[(2 * start * kLanes) + lane];
    }
  }

  template <class V, std::size_t... kLane>
  JSCSP_INLINE static void interleave(const V& a, const V& b, V* pair,
                                      std::index_sequence<kLane...> /*lanes*/) {
    constexpr std::size_t kLanes = sizeof...(kLane);
#if defined(__clang__) || __GNUC__ >= 12
    pair[0] = __builtin_shufflevector(a, b, ((kLane % 2 * kLanes) + (kLane / 2))...);
    pair[1] = __builtin_shufflevector(a, b, ((kLane % 2 * kLanes) + ((kLane + kLanes) / 2))...);
#else
    pair[0] = V{(kLane % 2 == 0 ? a : b)[kLane / 2]...};
    pair[1] = V{(kLane % 2 == 0 ? a : b)[(kLane + kLanes) / 2]...};
#endif
  }

  // `from` and `to` hold a vector of real parts and one of imaginary parts for each position.
  template <class V, Index kRadix>
  JSCSP_INLINE void stage(const T* from, T* to, Index stride) const {
    constexpr Index kLanes = sizeof(V) / sizeof(T);
    const Index part = size_ / kRadix;
    for (Index start = 0; start < part; start += stride) {
      std::array<Parts<T>, kRadix> w{};
      for (Index k = 0; k < kRadix; ++k) w[k] = roots_[k * start];
      for (Index j = 0; j < stride; ++j) {
        std::array<Parts<V>, kRadix> a{};
        JSCSP_UNROLLED
        for (Index k = 0; k < kRadix; ++k) {
          const T* source = from + (2 * kLanes * (start + j + (k * part)));
          a[k].real = load<V>(source);
          a[k].imag = load<V>(source + kLanes);
        }
        butterfly(a);
        JSCSP_UNROLLED
        for (Index k = 0; k < kRadix; ++k) {
          const Parts<V>& b = a[kRadix == 4 && k % 3 != 0 ? 3 - k : k];
          T* target = to + (2 * kLanes * ((kRadix * start) + (k * stride) + j));
          store(target, k == 0 ? b.real : (b.real * w[k].real) - (b.imag * w[k].imag));
          store(target + kLanes, k == 0 ? b.imag : (b.real * w[k].imag) + (b.imag * w[k].real));
        }
      }
    }
  }

  // (a, b) becomes (a + b, a - b), or if `kTurned` (a - ib, a + ib).
  template <bool kTurned, class V>
  JSCSP_INLINE static void mix(Parts<V>& a, Parts<V>& b) {
    const V real = kTurned ? b.imag : b.real;
    const V imag = kTurned ? -b.real : b.imag;
    b.real = a.real - real;
    b.imag = a.imag - imag;
    a.real += real;
    a.imag += imag;
  }

  // The discrete Fourier transform in place. Of four values, the middle two come out swapped.
  template <class V, std::size_t kRadix>
  JSCSP_INLINE static void butterfly(std::array<Parts<V>, kRadix>& a) {
    if constexpr (kRadix == 2) {
      mix<false>(a[0], a[1]);
    } else if constexpr (kRadix == 3) {
      mix<false>(a[1], a[2]);
      project(a[0].real, a[1].real, a[2].real);
      project(a[0].imag, a[1].imag, a[2].imag);
      mix<true>(a[1], a[2]);
    } else {
      mix<false>(a[0], a[2]);
      mix<false>(a[1], a[3]);
      mix<false>(a[0], a[1]);
      mix<true>(a[2], a[3]);
    }
  }

  // Weighs the sum and the difference of the last two of three values by cos 120° and sin 120°.
  template <class V>
  JSCSP_INLINE static void project(V& first, V& sum, V& difference) {
    const V total = first + sum;
    sum = first - (sum / 2);
    difference *= std::sqrt(T{3}) / 2;
    first = total;
  }

  Index size_;
  Indices radices_;
  std::vector<Parts<T>> roots_;
};

// As `Spectrum` in fourier.py. The gain has a tile's shape, and `numbers` holds the other two
// fields.
template <class T>
struct Spectrum {
  Parts<View<const T>> gain;
  View<const T> numbers;
};

template <class T>
class Fourier final : public Job {
 public:
  // The result is shorter than the signal by `radii` at each end. A tile has the shape `sizes`.
  Fourier(Grid grid, Indices radii, Indices sizes, View<const T> x, Spectrum<T> kernel,
          View<T> result)
      : grid_(std::move(grid)),
        radii_(std::move(radii)),
        sizes_(std::move(sizes)),
        x_(x),
        kernel_(kernel),
        result_(result) {
    grid_.check();
    require(length(radii_) == grid_.rank() && length(sizes_) == grid_.rank(),
            "each filtered axis needs one radius and one size");
    for (Index axis = 0; axis < grid_.rank(); ++axis) {
      const Index rim = times(2, radii_[axis]);
      transforms_.emplace_back(sizes_[axis]);
      require(rim < std::min(sizes_[axis], grid_.lengths[axis]), "a radius is too long");
      shape_.push_back(grid_.lengths[axis] - rim);
      counts_.push_back(parts(shape_[axis], sizes_[axis] - rim));
    }
    const Index size = product(sizes_);
    require(x.size == times(grid_.batch, grid_.samples()) && grid_.channels == 1,
            "the signal has the wrong size");
    require(
        kernel.gain.real.size == size && kernel.gain.imag.size == size && kernel.numbers.size == 2,
        "the kernel has the wrong size");
    require(result.size == times(grid_.batch, product(shape_)), "the result has the wrong size");
  }

  [[nodiscard]] Index tasks() const override { return grid_.batch * parts(product(counts_), 2); }

  void work() override {
    const Index size = product(sizes_);
    const Index room =
        (parts(size, kWidestVector) + 1) * kWidestVector;  // vectors may read past the end
    const Index longest = *std::max_element(sizes_.begin(), sizes_.end());
    Scratch<T> memory;
    T* const start = memory.hold(times(4, room + (longest * kWidestVector / Index{sizeof(T)})));
    for (Index task = 0; take(task);) {
      Parts<T*> data{start, start + room};
      Parts<T*> spare{start + (2 * room), start + (3 * room)};
      const Index item = task / (tasks() / grid_.batch);
      const Index first = 2 * (task % (tasks() / grid_.batch));
      const Index second = std::min(first + 1, product(counts_) - 1);  // an odd one goes twice
      const Parts<T> means{read(item, first, data.real), read(item, second, data.imag)};
      vectorised(grid_.vector_bytes, [&](auto width) JSCSP_INLINE {
        // With its parts swapped, an array's transform is its inverse transform, swapped.
        for (const bool is_forward : {true, false}) {
          for (Index axis = 0; axis < grid_.rank(); ++axis) {
            transforms_[axis].template run<width>(data, spare, size / sizes_[axis],
                                                  start + (4 * room));
            std::swap(data, spare);
          }
          if (is_forward) multiply(data, size);
          std::swap(data.real, data.imag);
        }
      });
      write(item, first, data.real, means.real);
      if (second != first) write(item, second, data.imag, means.imag);
    }
  }

 private:
  // The samples of the result that a tile gives. It reads the signal from the same start.
  [[nodiscard]] Box tile(Index number) const {
    Box box{shape_, shape_};
    for (Index axis = grid_.rank() - 1; axis >= 0; --axis) {
      const Index step = sizes_[axis] - (2 * radii_[axis]);
      box.start[axis] = number % counts_[axis] * step;
      box.size[axis] = std::min(step, shape_[axis] - box.start[axis]);
      number /= counts_[axis];
    }
    return box;
  }

  // Copies a tile less the mean of its first row, which bypasses the FFT and is returned.
  T read(Index item, Index number, T* values) const {
    Box box = tile(number);
    for (Index axis = 0; axis < grid_.rank(); ++axis) box.size[axis] += 2 * radii_[axis];
    const Box all = whole(grid_);
    const Indices strides = strides_of(grid_.lengths, 1);
    const Indices own = strides_of(sizes_, 1);
    const Index count = box.size.back();
    const T* signal = x_.data + (item * grid_.samples());
    const T* row = signal + offset_in(all, strides, box.start);
    double sum = 0;
    for (Index k = 0; k < count; ++k) sum += row[k] - row[0];
    const T mean = row[0] + static_cast<T>(sum / static_cast<double>(count));
    if (box.size != sizes_) std::fill_n(values, product(sizes_), 0);
    for_each_row(box, [&](const Indices& at) {
      const T* from = signal + offset_in(all, strides, at);
      std::transform(from, from + count, values + offset_in(box, own, at),
                     [mean](T value) { return value - mean; });
    });
    return mean;
  }

  JSCSP_INLINE void multiply(Parts<T*> data, Index size) const {
    const T scale = 1 / static_cast<T>(size);
    const Parts<const T*> gain{kernel_.gain.real.data, kernel_.gain.imag.data};
    JSCSP_INDEPENDENT
    for (Index k = 0; k < size; ++k) {
      const Parts<T> value{scale * data.real[k], scale * data.imag[k]};
      data.real[k] = (value.real * gain.real[k]) - (value.imag * gain.imag[k]);
      data.imag[k] = (value.real * gain.imag[k]) + (value.imag * gain.real[k]);
    }
  }

  void write(Index item, Index number, const T* values, T mean) const {
    const Box box = tile(number);
    const Box all = whole(grid_);
    const Indices strides = strides_of(grid_.lengths, 1);
    const Indices own = strides_of(sizes_, 1);
    const Indices result_strides = strides_of(shape_, 1);
    const T bypass = kernel_.numbers.data[0];
    const T level = mean * (kernel_.numbers.data[1] - bypass);
    const T* signal = x_.data + (item * grid_.samples()) + offset_in(all, strides, radii_);
    const T* inner = values + offset_in(all, own, radii_);
    T* result = result_.data + (item * product(shape_));
    for_each_row(box, [&](const Indices& at) {
      const T* rest = inner + offset_in(box, own, at);
      std::transform(rest, rest + box.size.back(), signal + offset_in(all, strides, at),
                     result + offset_in(all, result_strides, at),
                     [=](T value, T sample) { return value + (bypass * sample) + level; });
    });
  }

  Grid grid_;
  Indices radii_, sizes_, shape_, counts_;
  View<const T> x_;
  Spectrum<T> kernel_;
  View<T> result_;
  std::vector<Transform<T>> transforms_;
};

}  // namespace jscsp
