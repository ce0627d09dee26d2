// Runs the engine's jobs on seeded random input, for the sanitizers to watch. Direct filters are
// held to plain sums. Half of the cases have one number spoilt, and must be refused or run within
// bounds.
#include <cstdio>
#include <cstdlib>
#include <random>
#include <thread>

#include "filter.h"
#include "fourier.h"
#include "maxima.h"
#include "packing.h"
#include "points.h"
#include "sweep.h"
#include "windows.h"

namespace jscsp {
namespace {

template <class T>
View<T> all(std::vector<T>& values) {
  return {values.data(), length(values)};
}

template <class T>
View<const T> read_only(const std::vector<T>& values) {
  return {values.data(), length(values)};
}

void run(Job&& job) {
  Series series({std::shared_ptr<Job>(&job, [](Job*) {})});
  std::thread helper([&] { series.work(); });
  series.work();
  helper.join();
}

template <class T, class W>
class Case {
 public:
  explicit Case(unsigned seed) : random_(seed), spoilt_(seed % 2 == 1) {
    const Index rank = pick(1, 4);
    for (Index axis = 0; axis < rank; ++axis) {
      grid_.lengths.push_back(one_of({1, 2, 3, 7, rank < 3 ? 67 : 5, rank == 1 ? 40001 : 9}));
      grid_.modes.push_back(pick(0, kModes - 1));
    }
    if (rank == 2 && pick(0, 9) == 0) grid_.lengths[1] = 2100;
    grid_.cval = static_cast<double>(pick(0, 1));
    grid_.vector_bytes = std::min<Index>(Index{16} << pick(0, 2), widest_vector());
    data_.capacity = one_of({1, 2, 6, rank < 3 ? 40 : 3});
    has_stages_ = data_.capacity > 1 && pick(0, 2) == 0;
  }

  void filter() {
    grid_.batch = pick(1, 2);
    grid_.channels = one_of({1, 1, 3, product(grid_.lengths) < 99 ? 300 : 2});
    Indices margins;
    for (Index axis = 0; axis < grid_.rank(); ++axis) margins.push_back(pick(0, 2));
    const Box region = whole(grid_).grown(margins);
    std::vector<T> result(grid_.batch * product(region.size) * grid_.channels);
    run(Filter<T, W>(recipe(1, /*plain=*/true, margins), margins, {all(result)}));
    if (spoilt_ || has_stages_) return;
    const Indices strides = strides_of(region.size, grid_.channels);
    for (int check = 0; check < 20; ++check) {
      Indices at;
      for (Index a = 0; a < grid_.rank(); ++a)
        at.push_back(pick(1, region.size[a]) - margins[a] - 1);
      const double error = result[offset_in(region, strides, at)] - plain_sum(at, 0, 0);
      if (!(std::abs(error) < 1e-4)) throw std::logic_error("a filter differs from the plain sum");
    }
  }

  void sweep() {
    const Index levels = pick(1, 4);
    std::vector<T> result(grid_.samples());
    const std::vector<T> map = noise(grid_.samples());
    const std::vector<T> scales = noise(levels);
    SweepData<T> data{code(4),          code(3),      {0.5}, 2, 2, {read_only(scales), {}},
                      {read_only(map)}, {all(result)}};
    run(Sweep<T, W>(recipe(levels, /*plain=*/false, data.record), data));
  }

  void sites() {
    const Index levels = pick(1, 4);
    const std::vector<T> scales = noise(levels);
    ProgramData<T> data{code(1), {0.5}, {read_only(scales), {}}};
    const Recipe<T, W> made = recipe(levels, /*plain=*/false, data.code);
    std::vector<std::int32_t> level(pick(0, 9));
    std::vector<std::int32_t> sample(level.size());
    std::vector<std::int32_t> count(1);
    std::vector<T> strength(level.size());
    run(Maxima<T, W>(made, data, 0, {all(level), all(sample), all(strength), all(count)}, false));
    if (!level.empty()) level[0] = sample[0] = static_cast<std::int32_t>(random_());
    std::vector<T> windows(product(Indices(grid_.rank(), 3)) * level.size());
    run(Windows<T, W>(made, data, 1, read_only(level), read_only(sample), {all(windows)}));
  }

  void survey() {
    const Index levels = pick(2, 6);
    for (Index& extent : grid_.lengths) extent = pick(5, Indices{900, 90, 30, 9}[grid_.rank() - 1]);
    std::vector<T> scales;
    for (Index axis = 0; axis < grid_.rank(); ++axis) {
      scales.push_back(static_cast<T>(pick(1, 6)));
      while (length(scales) % levels != 0) scales.push_back(scales.back() * pick(11, 20) / 10);
    }
    if (spoilt_) scales[pick(0, length(scales) - 1)] = std::array<T, 3>{NAN, -1, 1e30F}[pick(0, 2)];
    ProgramData<T> data{code(1), {0.5}, {read_only(scales), {}}};
    const Recipe<T, W> made = recipe(levels, /*plain=*/true, data.code);
    const Program program = data.checked(made, 1);
    Survey<T, W> survey(made, program, data.parameters, T{1e-3F}, whole(made.grid), levels);
    std::thread helper([&] { survey.run(); });
    survey.run();
    helper.join();
    for (Index level = 0; level < levels; ++level) {
      for (const Box& box : survey.boxes(level)) {
        for (Index a = 0; a < grid_.rank(); ++a) {
          if (box.start[a] >= 0 && below(box.size[a] - 1, made.grid.lengths[a] - box.start[a]))
            continue;
          throw std::logic_error("a survey's box lies outside the signal");
        }
      }
    }
  }

  void points() {
    const Index levels = pick(1, 5);
    const Index count = pick(1, 40);
    Indices sizes{pick(1, levels), 2 * pick(1, grid_.rank() < 4 ? 3 : 1)};  // levels and samples
    const Recipe<T, W> made = recipe(levels, /*plain=*/pick(0, 1) == 0, grid_.modes);
    if (made.derived > 0) return;
    std::vector<std::int32_t> first(count);
    std::vector<std::int32_t> corner(count * grid_.rank());
    for (auto& level : first) level = static_cast<std::int32_t>(pick(-1, levels));
    for (auto& place : corner) place = static_cast<std::int32_t>(pick(-9, 70));
    const std::vector<T> shares = noise(count * sizes[0]);
    const std::vector<T> weights = noise(length(corner) * sizes[1]);
    std::vector<T> result(count * made.readings());
    run(Points<T, W>(made, {read_only(first), read_only(shares), read_only(corner),
                            read_only(weights), all(result)}));
  }

  void packing() {
    constexpr Index kBalls = 50;
    const Index count = pick(0, kBalls);
    std::array<std::vector<T>, 3> numbers{noise(count * grid_.rank()), noise(count),
                                          noise(grid_.rank())};
    for (std::vector<T>& values : numbers) {
      const std::array<T, 4> odd{NAN, INFINITY, 3e38F, 1e-38F};
      if (spoilt_ && !values.empty()) values[0] = odd[pick(0, 3)];
    }
    std::array<bool, kBalls> kept{};
    run(Packing<T>({read_only(numbers[0]),
                    read_only(numbers[1]),
                    read_only(numbers[1]),
                    read_only(numbers[2]),
                    {0.5}},
                   {kept.data(), count}));
  }

  void fourier() {
    grid_.batch = pick(1, 2);
    Indices radii;
    Indices sizes;
    Index outputs = grid_.batch;
    for (const Index extent : grid_.lengths) {
      sizes.push_back(one_of({1, 2, 6, grid_.rank() < 3 ? 72 : 9}));
      radii.push_back(pick(0, (std::min(sizes.back(), extent) - 1) / 4));
      outputs *= extent - (2 * radii.back());
    }
    const std::vector<T> x = noise(grid_.batch * grid_.samples());
    const std::vector<T> gain = noise(product(sizes));
    const std::vector<T> numbers = noise(2);
    std::vector<T> result(outputs);
    if (spoilt_) std::array{&radii, &sizes, &grid_.lengths}[pick(0, 2)]->back() += pick(-2, 2);
    run(Fourier<T>(grid_, radii, sizes, read_only(x),
                   {{read_only(gain), read_only(gain)}, read_only(numbers)}, all(result)));
  }

 private:
  Index pick(Index low, Index high) { return std::uniform_int_distribution(low, high)(random_); }
  Index one_of(const Indices& options) { return options[pick(0, length(options) - 1)]; }

  std::vector<T> noise(Index count) {
    std::vector<T> values(count);
    for (T& value : values) value = std::uniform_real_distribution<T>(-1, 1)(random_);
    return values;
  }

  Indices code(Index slots) {
    Indices words{1, kParameter, 0, 0, 0, 0, kRead, 1, 0, 0, 0};
    for (Index k = pick(0, 9); k > 0; --k) {
      words.insert(words.end(), {pick(kAdd, kOps - 1), pick(1, 3), pick(0, 3), pick(0, 3), 0});
    }
    for (Index slot = 0; slot < slots; ++slot) words.insert(words.end(), {kStore, 1, slot, 0, 0});
    return words;
  }

  Recipe<T, W> recipe(Index levels, bool plain, Indices& other) {
    const Index rank = grid_.rank();
    x_ = noise(grid_.batch * grid_.samples());
    data_.parts = has_stages_ ? 4 : 2;
    data_.boxes = has_stages_ ? 2 * pick(1, 5) : 0;
    taps_ = noise(levels * rank * data_.parts * data_.capacity);
    for (T& tap : taps_) tap /= static_cast<T>(4 * data_.capacity);
    for (Index k = 0; has_stages_ && k < levels * rank; ++k) {
      taps_[((4 * k) + 2) * data_.capacity] = static_cast<T>(one_of({0, 2, 3, 7, 30}));
    }
    for (Index a = 0; a < rank; ++a) data_.symmetries.push_back(pick(0, kSymmetries - 1));
    data_.derived = plain ? 0 : pick(0, 1);
    for (Index term = 0; term < (plain ? 1 : 3 * (1 + data_.derived)); ++term) {
      data_.terms.insert(data_.terms.end(), {term / 3, term / 3, plain ? 0 : pick(0, 1)});
      for (Index k = 0; k < 2 * rank; ++k) data_.terms.push_back(plain ? 0 : pick(-1, 1));
      data_.weights.push_back(1);
    }
    if (spoilt_) {
      const std::array lists{&grid_.lengths, &grid_.modes, &data_.symmetries, &data_.terms, &other};
      Indices& list = *lists[pick(0, 4)];
      list[pick(0, length(list) - 1)] = one_of({-1, 0, 5, 5000, INT64_MIN, INT64_MAX});
    }
    data_.x = read_only(x_);
    data_.taps = read_only(taps_);
    data_.levels = levels;
    return {grid_, data_};
  }

  // Written apart from Grid::source: by walking back and forth until inside.
  [[nodiscard]] Index walked(Index axis, Index at) const {
    const Index size = grid_.lengths[axis];
    const Index mode = grid_.modes[axis];
    const Index edge = mode == kReflect ? 1 : 0;
    while (!below(at, size)) {
      if (mode == kConstant) return kOutside;
      if (mode == kNearest || size == 1) return at < 0 ? 0 : size - 1;
      if (mode == kWrap) at += at < 0 ? size : -size;
      if (mode != kWrap) at = at < 0 ? -at - edge : (2 * (size - 1)) + edge - at;
    }
    return at;
  }

  // NOLINTNEXTLINE(misc-no-recursion): once for each axis
  [[nodiscard]] double plain_sum(const Indices& at, Index axis, Index index) const {
    if (axis == grid_.rank()) return index == kOutside ? grid_.cval : x_[index * grid_.channels];
    const auto value = [&](Index n) {  // NOLINT(misc-no-recursion)
      const Index source = index == kOutside ? kOutside : walked(axis, at[axis] + n);
      return plain_sum(at, axis + 1,
                       source == kOutside ? kOutside : (index * grid_.lengths[axis]) + source);
    };
    const T* taps = &taps_[2 * axis * data_.capacity];
    const Index symmetry = data_.symmetries[axis];
    const double centre = value(0);
    double sum = (taps[0] + taps[data_.capacity]) * centre;
    for (Index n = 1; n < data_.capacity; ++n) {
      const double pair = value(-n) + (symmetry == kOdd ? -value(n) : value(n));
      sum +=
          (taps[n] + taps[data_.capacity + n]) * (pair - (symmetry == kBalanced ? 2 * centre : 0));
    }
    return sum;
  }

  std::mt19937 random_;
  bool spoilt_, has_stages_;
  Grid grid_;
  RecipeData<T> data_;
  std::vector<T> x_, taps_;
};

// Returns how many of the jobs were refused.
template <class T, class W>
int try_jobs(unsigned seed) {
  using C = Case<T, W>;
  int refused = 0;
  for (const auto job :
       {&C::filter, &C::sweep, &C::sites, &C::survey, &C::points, &C::packing, &C::fourier}) {
    try {
      (C(seed).*job)();
    } catch (const std::invalid_argument&) {
      if (seed % 2 == 0) throw;
      ++refused;
    }
  }
  return refused;
}

}  // namespace
}  // namespace jscsp

int main() try {
  constexpr unsigned kSeeds = 300;
  int refused = 0;
  for (unsigned seed = 0; seed < kSeeds; ++seed) {
    refused += jscsp::try_jobs<float, float>(seed) + jscsp::try_jobs<float, double>(seed + kSeeds);
  }
  std::printf("%u jobs ran within bounds, or were refused (%d)\n", 14 * kSeeds, refused);
  return refused > 0 ? EXIT_SUCCESS : EXIT_FAILURE;
} catch (const std::exception& error) {
  std::puts(error.what());
  return EXIT_FAILURE;
}
