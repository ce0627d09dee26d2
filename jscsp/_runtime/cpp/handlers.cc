// The handlers that XLA calls. Each turns its buffers and attributes into a job, whose constructor
// checks them, and shares that job out over XLA's threads.
#include <string>

#include "filter.h"
#include "fourier.h"
#include "maxima.h"
#include "packing.h"
#include "points.h"
#include "sweep.h"
#include "windows.h"
#include "xla/ffi/api/ffi.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

#ifdef _WIN32
#define JSCSP_EXPORT extern "C" __declspec(dllexport)
#else
#define JSCSP_EXPORT extern "C" __attribute__((visibility("default")))
#endif

namespace jscsp {
namespace {

namespace ffi = xla::ffi;

template <class T>
T checked(ffi::ErrorOr<T> value) {
  if (!value.has_value()) throw std::invalid_argument(value.error().message());
  return *value;
}

template <class T>
constexpr ffi::DataType type_of() {
  if (std::is_same_v<T, bool>) return ffi::PRED;
  if (std::is_same_v<T, std::int32_t>) return ffi::S32;
  return std::is_same_v<T, float> ? ffi::F32 : ffi::F64;
}

template <class T>
View<T> view(const ffi::AnyBuffer& buffer) {
  require(buffer.element_type() == type_of<std::remove_const_t<T>>(),
          "a buffer has the wrong type");
  return {static_cast<T*>(buffer.untyped_data()), static_cast<Index>(buffer.element_count())};
}

// Faulting in a large result page by page would take longer than filtering it.
void ask_for_huge_pages([[maybe_unused]] const ffi::AnyBuffer& buffer) {
#ifdef MADV_HUGEPAGE
  constexpr std::size_t kPage = 4096;
  constexpr std::size_t kWorthwhile = std::size_t{4} << 20U;
  void* start = buffer.untyped_data();
  std::size_t size = buffer.size_bytes();
  if (size >= kWorthwhile && std::align(kPage, kPage, start, size) != nullptr) {
    madvise(start, size / kPage * kPage, MADV_HUGEPAGE);
  }
#endif
}

// One call's operands, results and attributes. Buffers are handed out in order.
//
// Under `vmap` each buffer has leading axes for the batch, of length 1 where it is not mapped. A
// call then stands for one item.
class Call {
 public:
  Call(ffi::RemainingArgs operands, ffi::RemainingRets results, ffi::Dictionary attributes)
      : operands_(operands), results_(results), attributes_(attributes) {
    const auto shape = checked(results_.get<ffi::AnyBuffer>(0))->dimensions();
    const Index mapped = length(shape) - number("rank");
    require(below(mapped, length(shape) + 1), "the result has too few axes");
    batch_.assign(shape.begin(), shape.begin() + mapped);
  }

  [[nodiscard]] Index items() const { return product(batch_); }

  [[nodiscard]] Call item(Index number) const {
    Call call = *this;
    call.item_ = number;
    return call;
  }

  [[nodiscard]] ffi::AnyBuffer peek() const {
    return checked(operands_.get<ffi::AnyBuffer>(read_));
  }

  // Of the next operand, without the batch's axes.
  [[nodiscard]] Indices next_shape() const {
    const auto shape = peek().dimensions();
    return {shape.begin() + std::min(length(batch_), length(shape)), shape.end()};
  }

  template <class T>
  View<const T> operand() {
    return own_part<const T>(checked(operands_.get<ffi::AnyBuffer>(read_++)));
  }

  template <class T>
  std::vector<View<const T>> operands(const char* count) {
    std::vector<View<const T>> views;
    for (Index k = number(count); k > 0; --k) views.push_back(operand<T>());
    return views;
  }

  template <class T>
  View<T> result() {
    const ffi::AnyBuffer buffer = *checked(results_.get<ffi::AnyBuffer>(written_++));
    if (item_ == 0) ask_for_huge_pages(buffer);
    return own_part<T>(buffer);
  }

  template <class T>
  std::vector<View<T>> results() {
    std::vector<View<T>> views;
    while (written_ < results_.size()) views.push_back(result<T>());
    return views;
  }

  template <class T = Index>
  [[nodiscard]] T number(const char* name) const {
    return checked(attributes_.get<T>(name));
  }

  template <class T = Index>
  [[nodiscard]] std::vector<T> list(const char* name) const {
    const auto span = checked(attributes_.get<ffi::Span<const T>>(name));
    return {span.begin(), span.end()};
  }

 private:
  template <class T>
  [[nodiscard]] View<T> own_part(const ffi::AnyBuffer& buffer) const {
    const auto shape = buffer.dimensions();
    require(length(shape) >= length(batch_), "a buffer lacks the batch's axes");
    View<T> part = view<T>(buffer);
    for (Index axis = 0, later = items(); axis < length(batch_); ++axis) {
      later /= batch_[axis];
      if (shape[axis] == 1) continue;
      require(shape[axis] == batch_[axis], "the buffers have different batches");
      part.size /= batch_[axis];
      part.data += item_ / later % batch_[axis] * part.size;
    }
    return part;
  }

  Indices batch_;
  Index item_ = 0;
  ffi::RemainingArgs operands_;
  ffi::RemainingRets results_;
  ffi::Dictionary attributes_;
  std::size_t read_ = 0, written_ = 0;
};

Grid read_grid(const Call& call) {
  return {call.number("batch"), call.list("lengths"),        call.number("channels"),
          call.list("modes"),   call.number<double>("cval"), call.number("vector_bytes")};
}

template <class T, class W>
Recipe<T, W> read_recipe(Call& call) {
  const Grid grid = read_grid(call);
  const View<const T> x = call.operand<T>();
  const Indices shape = call.next_shape();
  require(shape.size() == 5, "the taps need five axes");
  return {grid,
          {x, call.operand<T>(), shape[0], shape[3], shape[4], call.number("boxes"),
           call.list("symmetries"), call.list("terms"), call.list<double>("weights"),
           call.number("derived")}};
}

template <class T>
ProgramData<T> read_program(Call& call) {
  return {
      call.list("code"), call.list<double>("constants"), {call.operand<T>(), call.operand<T>()}};
}

template <class T, class W>
std::shared_ptr<Job> make_job(Call& call, std::string_view name) {
  if (name == "packing") {
    Balls<T> balls{call.operand<T>(), call.operand<T>(), call.operand<T>(), call.operand<T>(),
                   call.list<double>("polynomial")};
    return std::make_shared<Packing<T>>(std::move(balls), call.result<bool>());
  }
  if (name == "fourier") {
    const View<const T> x = call.operand<T>();
    const Spectrum<T> kernel{{call.operand<T>(), call.operand<T>()}, call.operand<T>()};
    return std::make_shared<Fourier<T>>(read_grid(call), call.list("radii"), call.list("sizes"), x,
                                        kernel, call.result<T>());
  }
  Recipe<T, W> recipe = read_recipe<T, W>(call);
  if (name == "filter") {
    return std::make_shared<Filter<T, W>>(std::move(recipe), call.list("margins"),
                                          call.results<T>());
  }
  if (name == "points") {
    const PointData<T> points{call.operand<std::int32_t>(), call.operand<T>(),
                              call.operand<std::int32_t>(), call.operand<T>(), call.result<T>()};
    return std::make_shared<Points<T, W>>(std::move(recipe), points);
  }
  if (name == "sweep") {
    SweepData<T> data{call.list("code"),
                      call.list("record"),
                      call.list<double>("constants"),
                      call.number("slots"),
                      call.number("notes"),
                      {call.operand<T>(), call.operand<T>()},
                      call.operands<T>("maps"),
                      call.results<T>(),
                      call.number("every_level") != 0,
                      call.number("every_level") == 2};
    return std::make_shared<Sweep<T, W>>(std::move(recipe), std::move(data));
  }
  ProgramData<T> program = read_program<T>(call);
  if (name == "maxima") {
    const View<const T> floor = call.operand<T>();
    require(floor.size == 1, "the floor must be one number");
    const Sites<T> sites{call.result<std::int32_t>(), call.result<std::int32_t>(), call.result<T>(),
                         call.result<std::int32_t>()};
    return std::make_shared<Maxima<T, W>>(std::move(recipe), std::move(program), floor.data[0],
                                          sites, call.number("survey") != 0);
  }
  require(name == "windows", "unknown job");
  const auto level = call.operand<std::int32_t>();
  const auto sample = call.operand<std::int32_t>();
  return std::make_shared<Windows<T, W>>(std::move(recipe), std::move(program),
                                         call.number("reach"), level, sample, call.results<T>());
}

std::shared_ptr<Job> make_job(Call call) {
  const auto name = call.number<std::string_view>("job");
  if (call.peek().element_type() == ffi::F64) return make_job<double, double>(call, name);
  if (call.number("wide") != 0) return make_job<float, double>(call, name);
  return make_job<float, float>(call, name);
}

std::shared_ptr<Job> make_jobs(const Call& call) {
  std::vector<std::shared_ptr<Job>> jobs(call.items());
  for (Index k = 0; k < length(jobs); ++k) jobs[k] = make_job(call.item(k));
  return std::make_shared<Series>(std::move(jobs));
}

// No exception may reach XLA.
template <class Action>
ffi::Error attempt(const Action& action) {
  try {
    action();
    return ffi::Error::Success();
  } catch (const std::invalid_argument& error) {
    return ffi::Error::InvalidArgument(std::string("jscsp: ") + error.what());
  } catch (const std::exception& error) {
    return {ffi::ErrorCode::kResourceExhausted, std::string("jscsp: ") + error.what()};
  }
}

// The calling thread works too, and never waits: the pool may have no other thread free.
ffi::Future handle(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets results,
                   ffi::Dictionary attributes) {
  std::shared_ptr<Job> job;
  const ffi::Error refusal = attempt([&] { job = make_jobs({operands, results, attributes}); });
  const Index workers = job ? std::max<Index>(std::min(pool.num_threads(), job->tasks()), 1) : 1;
  ffi::CountDownPromise done(workers);
  ffi::Future future(done);
  if (!job) {
    done.CountDown(refusal);
    return future;
  }
  auto work = [job, done]() mutable { done.CountDown(attempt([&] { job->work(); })); };
  for (Index helper = 1; helper < workers; ++helper) pool.Schedule(decltype(work)(work));
  work();
  return future;
}

XLA_FFI_DEFINE_HANDLER(
    kHandler, handle,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs());

}  // namespace

JSCSP_EXPORT XLA_FFI_Error* jscsp_handler(XLA_FFI_CallFrame* frame) { return kHandler(frame); }
JSCSP_EXPORT void jscsp_cancel() { ++cancellations; }
JSCSP_EXPORT int jscsp_widest_vector() { return widest_vector(); }
JSCSP_EXPORT const char* jscsp_jaxlib_version() { return JSCSP_JAXLIB_VERSION; }
// Changes whenever Python and C++ must change together; library.py holds the same number.
JSCSP_EXPORT int jscsp_interface() { return 8; }

}  // namespace jscsp
