// An interpreter for pointwise functions, which program.py translates from jax.numpy. Each
// instruction works on a chunk of samples, and truth values are 0 and 1.
#pragma once

#include "elementary.h"
#include "fields.h"

namespace jscsp {

// In the order of Op in program.py. `a`, `b` and `c` are registers unless a comment says otherwise.
enum Op : std::uint8_t {
  kNumber,     // constant a
  kParameter,  // the level's parameter a
  kRead,       // reading a
  kLoad,       // slot a
  kStore,      // to slot a
  kAdd,
  kSubtract,
  kMultiply,
  kDivide,
  kMultiplyAdd,
  kMultiplySubtract,
  kMultiplyMultiply,
  kMax,
  kLess,
  kLessOrEqual,
  kEqual,
  kSelect,
  kNegate,
  kAbs,
  kSqrt,
  kExp,
  kLog,
  kOps,
};

struct Instruction {
  Index op, target, a, b, c;
};

// The code starts with how many instructions depend on the level alone, and so run once for it.
struct Program {
  std::vector<Instruction> code;
  std::vector<double> constants;
  Index setup, registers = 1;

  Program(const Indices& words, std::vector<double> numbers, Index parameters, Index readings,
          Index slots)
      : constants(std::move(numbers)), setup(words.empty() ? 0 : words[0]) {
    constexpr Index kMostRegisters = 4096;
    require(length(words) % 5 == 1 && below(setup, (length(words) / 5) + 1), "the code is cut off");
    const std::array<Index, kAdd> sources{length(constants), parameters, readings, slots, slots};
    for (Index at = 1; at < length(words); at += 5) {
      const Instruction i{words[at], words[at + 1], words[at + 2], words[at + 3], words[at + 4]};
      require(below(i.op, kOps), "unknown instruction");
      require(i.op >= kAdd || below(i.a, sources[i.op]), "an instruction has no such source");
      require(length(code) >= setup || i.op < kRead || i.op >= kAdd, "the setup reads samples");
      for (const Index used : {i.target, i.op < kAdd ? 0 : i.a, i.b, i.c}) {
        require(below(used, kMostRegisters), "no such register");
        registers = std::max(registers, used + 1);
      }
      code.push_back(i);
    }
  }
};

// Two tables, the scales and the caller's own, with a row for each parameter and a column for
// each level.
template <class T>
struct Parameters {
  View<const T> scales, others;

  [[nodiscard]] Index count(Index levels) const {
    require(scales.size % levels == 0 && others.size % levels == 0,
            "a parameter needs one value for each level");
    return (scales.size + others.size) / levels;
  }

  [[nodiscard]] T operator[](Index at) const {
    return at < scales.size ? scales.data[at] : others.data[at - scales.size];
  }
};

// A program for sites, whose slots are its outputs.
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

template <class T>
class Machine {
 public:
  template <class W>
  Machine(const Program& program, const Recipe<T, W>& recipe)
      : program_(program),
        bytes_(recipe.grid.vector_bytes),
        levels_(recipe.levels),
        data_(storage_.hold(program.registers * kChunk)) {}

  void start_level(const Parameters<T>& parameters, Index level, Index count = kChunk) {
    execute(0, program_.setup, count, [&](const Instruction& i, T* target) JSCSP_INLINE {
      const T value = i.op == kNumber ? static_cast<T>(program_.constants[i.a])
                                      : parameters[(i.a * levels_) + level];
      std::fill_n(target, count, value);
    });
  }

  // `slot(op, number, values)` loads or stores a slot at these places.
  template <class W, class Places, class Slot>
  void run(const Fields<T, W>& fields, Places places, Index count, const Slot& slot) {
    execute(program_.setup, length(program_.code), count,
            [&](const Instruction& i, T* values) JSCSP_INLINE {
              if (i.op == kRead) fields.read(i.a, places, count, values);
              if (i.op == kLoad || i.op == kStore) slot(i.op, i.a, values);
            });
  }

 private:
  template <class Transfer>
  void execute(Index begin, Index end, Index count, const Transfer& transfer) {
    vectorised(bytes_, [&](auto) JSCSP_INLINE {
      for (Index at = begin; at < end; ++at) {
        const Instruction& i = program_.code[at];
        if (i.op < kAdd) {
          transfer(i, data_ + (i.target * kChunk));
        } else {
          step(i, count);
        }
      }
    });
  }

  // Plain loops: GCC takes comparisons of vector types apart before it knows the instruction set.
  JSCSP_INLINE void step(const Instruction& i, Index count) {
    constexpr Index kLine = kWidestVector / sizeof(T);
    const Index padded = parts(count, kLine) * kLine;
    T* out = data_ + (i.target * kChunk);
    const T* as = data_ + (i.a * kChunk);
    const T* bs = data_ + (i.b * kChunk);
    const T* cs = data_ + (i.c * kChunk);
    const auto each = [&](const auto& f) JSCSP_INLINE {
      JSCSP_INDEPENDENT
      for (Index k = 0; k < padded; ++k) out[k] = f(as[k], bs[k], cs[k]);
    };
#define JSCSP_EACH(value)                                                   \
  each([]([[maybe_unused]] T a, [[maybe_unused]] T b, [[maybe_unused]] T c) \
           JSCSP_INLINE -> T { return value; })
    switch (i.op) {
      case kAdd: return JSCSP_EACH(a + b);
      case kSubtract: return JSCSP_EACH(a - b);
      case kMultiply: return JSCSP_EACH(a * b);
      case kDivide: return JSCSP_EACH(a / b);
      case kMultiplyAdd: return JSCSP_EACH((a * b) + c);
      case kMultiplySubtract: return JSCSP_EACH((a * b) - c);
      case kMultiplyMultiply: return JSCSP_EACH(a * b * c);
      case kMax: return JSCSP_EACH(max_of(a, b));
      case kLess: return JSCSP_EACH(a < b ? T{1} : T{0});
      case kLessOrEqual: return JSCSP_EACH(a <= b ? T{1} : T{0});
      case kEqual: return JSCSP_EACH(a == b ? T{1} : T{0});
      case kSelect: return JSCSP_EACH(a == 0 ? b : c);
      case kNegate: return JSCSP_EACH(-a);
      case kAbs: return JSCSP_EACH(std::abs(a));
      case kSqrt: return JSCSP_EACH(std::sqrt(a));
      case kExp: return JSCSP_EACH(exp_of(a));
      default: return JSCSP_EACH(log_of(a));
    }
#undef JSCSP_EACH
  }

  const Program& program_;
  Index bytes_, levels_;
  Scratch<T> storage_;
  T* data_;
};

template <class T>
using Maps = std::array<const T*, 3>;  // of a level, between the finer and the coarser one

// A program's one result over a box, on the last three levels that were asked for.
template <class T, class W>
class Strengths {
 public:
  Strengths(const Recipe<T, W>& recipe, Stages<T, W>* stages, const Program& program,
            Parameters<T> parameters)
      : fields_(recipe, stages),
        machine_(program, recipe),
        parameters_(parameters),
        levels_(recipe.levels) {}

  void frame(const Box& box) {
    fields_.frame(box);
    ring_ = storage_.hold(times(3, fields_.size()) + kChunk);  // with room to read past the end
    held_.fill(-1);
  }

  [[nodiscard]] const Fields<T, W>& fields() const { return fields_; }

  // A level past an end stands for the one there.
  const T* on(Index level) {
    level = std::clamp<Index>(level, 0, levels_ - 1);
    T* map = ring_ + (level % 3 * fields_.size());
    if (std::exchange(held_[level % 3], level) == level) return map;
    fields_.compute(0, level);
    machine_.start_level(parameters_, level, std::min(kChunk, fields_.size()));
    for (Index at = fields_.begin(); at < fields_.end(); at += kChunk) {
      const Index count = std::min(kChunk, fields_.end() - at);
      machine_.run(fields_, typename Fields<T, W>::Run{at}, count,
                   [&](Index, Index, const T* values) { std::copy_n(values, count, map + at); });
    }
    return map;
  }

  Maps<T> around(Index level) { return {on(level - 1), on(level), on(level + 1)}; }

 private:
  Fields<T, W> fields_;
  Machine<T> machine_;
  Parameters<T> parameters_;
  Index levels_;
  Scratch<T> storage_;
  T* ring_ = nullptr;
  std::array<Index, 3> held_{};
};

}  // namespace jscsp
