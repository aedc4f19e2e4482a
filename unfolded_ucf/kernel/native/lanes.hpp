// V holds one number for each of W links, so that a formula reads as it does for one link.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <functional>
#include <type_traits>
#include <utility>
#include <vector>

#define FOR(i, count) for (int i = 0, i##_end = (count); i < i##_end; ++i)
// With these two, a small array stays in registers.
#define UNROLLED(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); ++i)
#define INLINE [[gnu::always_inline]] inline
#define INLINED __attribute__((always_inline))  // for a lambda

#if defined(__AVX512F__)
constexpr int W = 16;
#elif defined(__AVX2__)
constexpr int W = 8;
#else
constexpr int W = 4;
#endif
using V = float __attribute__((vector_size(4 * W)));
using Ints = int32_t __attribute__((vector_size(4 * W)));
using Half = double __attribute__((vector_size(4 * W)));
using Wide = double __attribute__((vector_size(8 * W)));

constexpr float FLOOR = 1e-12f, LN2 = 0.69314718f;
constexpr double PI = 3.14159265358979323846;

template <class T = V, class F>
T lanes(F of_lane) {
  T x{};
  FOR (j, sizeof x / sizeof x[0]) x[j] = of_lane(j);
  return x;
}
inline V all(float x) { return x - V{}; }
inline V max(V a, V b) { return a > b ? a : b; }
inline V min(V a, V b) { return a < b ? a : b; }
inline V abs(V x) { return V(Ints(x) & 0x7fffffff); }
inline V sqrt(V x) {
  return lanes([&](int j) { return std::sqrt(x[j]); });
}
inline Half sqrt(Half x) {
  FOR (j, W / 2) x[j] = std::sqrt(x[j]);
  return x;
}
inline Wide sqrt(Wide x) {
  FOR (j, W) x[j] = std::sqrt(x[j]);
  return x;
}
using std::abs, std::exp, std::log, std::sqrt;

// For x = 2^e m with m near 1: e ln 2 + 2 atanh((m − 1) / (m + 1)), by its series. x > 0.
inline V log(V x) {
  const Ints e = (Ints(abs(x)) - 0x3f3504f3) >> 23;  // those are the bits of √½
  const V m = V(Ints(abs(x)) - e * (1 << 23)), s = (m - 1) / (m + 1), t = s * s;
  const V series = 2 + t * (2.f / 3 + t * (2.f / 5 + t * (2.f / 7)));
  return __builtin_convertvector(e, V) * LN2 + s * series;
}

// For x = n ln 2 + r: 2^n times the series of e^r. It saturates, and never overflows.
inline V exp(V x) {
  x = min(max(x, all(-80)), all(80));
  const Ints n = __builtin_convertvector(x * (1 / LN2) + 127.5f, Ints);
  const V r = x - __builtin_convertvector(n - 127, V) * LN2, t = r * r;
  const V high = 1.f / 24 + r * (1.f / 120) + t * (1.f / 720);
  return V(n << 23) * (1 + r + t * (0.5f + r * (1.f / 6) + t * high));
}

template <int APART, class T, size_t... J>
T swapped(T x, std::index_sequence<J...>) {
  return T{x[J ^ APART]...};
}
// Lane j gets what lane j ^ APART had.
template <int APART, class T>
T swapped(T x) {
  return swapped<APART>(x, std::make_index_sequence<sizeof(T) / sizeof(x[0])>());
}
// Each lane gets the sum of the lanes that are a multiple of `period` away, a power of two.
template <class T, class F = std::plus<>, int LANES = sizeof(T) / sizeof(T{}[0]),
          int APART = LANES / 2>
T folded(T x, int period, F join = {}) {
  if constexpr (APART > 0)
    if (APART >= period) {
      const T other = swapped<APART>(x);
      return folded<T, F, LANES, APART / 2>(join(x, other), period, join);
    }
  return x;
}
template <class T>
auto sum(T x) {
  return folded(x, 1)[0];
}

// x[i][j] and x[j][i] change places, one bit of i and j at a time.
template <int BIT = 1, size_t... J>
INLINE void transpose_lanes(V* x, std::index_sequence<J...> order) {
  UNROLLED (i, W)
    if (!(i & BIT)) {
      const V a = x[i], b = x[i + BIT];
      x[i] = V{(J & BIT ? b[J ^ BIT] : a[J])...}, x[i + BIT] = V{(J & BIT ? b[J] : a[J ^ BIT])...};
    }
  if constexpr (2 * BIT < W) transpose_lanes<2 * BIT>(x, order);
}

// The place of the first highest value in that many vectors, and the value.
inline std::pair<int, float> highest(const V* x, int count) {
  V top = x[0], place = all(1e9f);
  FOR (n, count) top = max(top, x[n]);
  top = folded(top, 1, [](V a, V b) { return max(a, b); });
  FOR (n, count)
    place = min(place, x[n] < top ? place : lanes([](int j) { return j; }) + float(n * W));
  place = folded(place, 1, [](V a, V b) { return min(a, b); });
  return {int(place[0]), float(top[0])};
}

template <class T>
struct Complex {
  T re, im;
  friend Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
  friend Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
  friend Complex operator*(T a, Complex b) { return {a * b.re, a * b.im}; }
  friend Complex operator*(Complex a, Complex b) { return Complex{}.add(a, b); }
  friend Complex conj(Complex a) { return {a.re, -a.im}; }
  friend T real_dot(Complex a, Complex b) { return a.re * b.re + a.im * b.im; }
  friend T norm(Complex a) { return real_dot(a, a); }
  // += a b, in the order that makes four fused multiply-adds.
  Complex& add(Complex a, Complex b) {
    re = re + a.re * b.re - a.im * b.im, im = im + a.re * b.im + a.im * b.re;
    return *this;
  }
};
using C = Complex<V>;
using Single = Complex<float>;
using Double = Complex<double>;
// One number for all lanes, or one for each.
inline V in_lanes(float x) { return all(x); }
inline C in_lanes(Single x) { return {all(x.re), all(x.im)}; }
inline V in_lanes(V x) { return x; }
inline C in_lanes(C x) { return x; }
inline C folded(C x, int period) { return {folded(x.re, period), folded(x.im, period)}; }

// In these three, the lanes are real and imaginary parts in turn.
inline V side_by_side(const Single* from) {
  V x;
  return memcpy(&x, from, sizeof x), x;
}
inline void store(Single* to, V x) { memcpy(to, &x, sizeof x); }
inline V times_i(V x) {
  return lanes([](int j) { return j % 2 ? 1 : -1; }) * swapped<1>(x);
}

// Re xᴴy, in four sums that need not wait for each other.
template <class T>
INLINE T inner(const Complex<T>* x, const Complex<T>* y, int size) {
  Complex<T> even{}, odd{};
  auto add = [&](Complex<T>& total, int n) {
    total.re += x[n].re * y[n].re, total.im += x[n].im * y[n].im;
  };
  FOR (n, size / 2) add(even, 2 * n), add(odd, 2 * n + 1);
  if (size % 2) add(even, size - 1);
  return (even.re + odd.re) + (even.im + odd.im);
}

// Rows of one length. It keeps its memory from drop to drop.
template <class T>
class Table {
 public:
  void resize(size_t rows, size_t length) { data_.resize(rows * (length_ = length)); }
  void zeros(size_t rows, size_t length) {
    resize(rows, length);
    if (!data_.empty()) memset(data_.data(), 0, data_.size() * sizeof(T));
  }
  T* operator[](size_t row) { return data_.data() + row * length_; }
  size_t bytes() const { return data_.capacity() * sizeof(T); }
  // In a table of vectors, one number of a row.
  float& at(size_t row, size_t n) { return reinterpret_cast<float*>((*this)[row])[n]; }
  const T* operator[](size_t row) const { return data_.data() + row * length_; }

 private:
  std::vector<T> data_;
  size_t length_ = 0;
};
