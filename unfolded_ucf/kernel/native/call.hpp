// A call's arrays, and where the part of one drop or one row lies in them: library/plan.py.
#pragma once
#include "links.hpp"
#include "ucf.h"

// T is the caller's precision. A drop has `rows` rows, which share their clusters and beams.
template <class T>
struct Call {
  const ucf_setup& setup;
  const ucf_options& options;
  const ucf_drops& drops;
  const size_t L = setup.aps, K = setup.users, N = setup.rows * setup.columns, R = setup.chains,
               Q = std::max(1, options.user_antennas), S = std::max(1, options.streams),
               rows = std::max(1, options.rows_per_drop);

  // Both are [AP][user][user antenna][antenna].
  const Complex<T>* h(size_t row) const { return of_row(drops.h, row); }
  const Complex<T>* known(size_t row) const {
    return of_row(options.estimate ? options.estimate : drops.h, row);
  }
  Complex<T>* w(size_t row) const {
    return static_cast<Complex<T>*>(drops.w) + row * L * K * S * N;
  }
  uint8_t* serving(size_t drop) const { return drops.serving + drop * L * K; }
  int64_t* beams(size_t drop) const { return drops.beams + drop * L * R; }
  double power_w(size_t drop, int ap) const {
    return options.power_w ? options.power_w[drop * L + ap] : setup.power_w;
  }
  double noise_w(size_t drop, int user) const {
    return options.noise_w ? options.noise_w[drop * K + user] : setup.noise_w;
  }

 private:
  const Complex<T>* of_row(const void* all, size_t row) const {
    return static_cast<const Complex<T>*>(all) + row * L * K * Q * N;
  }
};

// One drop's channels as √(P/σ²) h, in which noise and power are 1: channels/drops.py.
class Scaling {
 public:
  std::vector<double> of_ap, of_user;  // √P and 1 / σ

  template <class T>
  void prepare(const Call<T>& call, size_t drop) {
    of_ap.assign(call.L, sqrt(call.setup.power_w));
    of_user.assign(call.K, 1 / sqrt(call.setup.noise_w));
    FOR (l, call.options.power_w ? call.L : 0) of_ap[l] = sqrt(call.power_w(drop, l));
    FOR (k, call.options.noise_w ? call.K : 0) of_user[k] = 1 / sqrt(call.noise_w(drop, k));
    for (const auto* roots : {&of_ap, &of_user})
      for (double root : *roots)
        require(std::isfinite(root),
                "each power must be finite and not negative, each noise positive");
  }

  // One AP's part of a row's channels h, with y = hᴴx. It lasts until the next call.
  template <class T>
  const Single* channels(const Call<T>& call, const Complex<T>* h, int ap) {
    const int size = call.Q * call.N, whole = size / (W / 2) * (W / 2);
    const float sign = call.setup.conjugate ? -1 : 1;
    const V signs = lanes([&](int j) { return j % 2 ? sign : 1; });
    scaled_.resize(call.K, size);
    FOR (k, call.K) {
      const T gain = of_ap[ap] * of_user[k];
      const Complex<T>* from = h + (ap * call.K + k) * size;
      Single* to = scaled_[k];
      for (int n = 0; n < whole; n += W / 2) store(to + n, signs * scaled_lanes(gain, &from[n].re));
      for (int n = whole; n < size; ++n)
        to[n] = {float(gain * from[n].re), sign * float(gain * from[n].im)};
    }
    return scaled_[0];
  }

  // Each pair's SNR, [user][AP / W], as a mean over the user's antennas and the rows from h on.
  template <class T>
  void find_snr(const Call<T>& call, const Complex<T>* h, Table<V>& snr) const {
    const int size = 2 * call.Q * call.N, whole = size / W * W;
    const float share = 1.0f / (call.rows * call.Q);
    const T* x = &h->re;
    snr.zeros(call.K, (call.L + W - 1) / W);
    FOR (row, call.rows)
      FOR (l, call.L)
        FOR (k, call.K) {
          const T gain = of_ap[l] * of_user[k];
          V squares{};
          for (int n = 0; n < whole; n += W) {
            const V part = scaled_lanes(gain, x + n);
            squares += part * part;
          }
          float total = sum(squares);
          for (int n = whole; n < size; ++n) total += (gain * x[n]) * (gain * x[n]);
          FOR (n, total <= 1e16f ? 0 : size)  // the limit is on each entry
            require(
                abs(gain * x[n]) <= 1e8f,
                "h holds NaN or infinity, or gives an SNR over 160 dB: check it, and the noise");
          snr.at(k, l) += share * total, x += size;
        }
  }

  // The variances [AP][user] in those units; or NULL, if there are none.
  const float* variances(const double* given) {
    const size_t K = of_user.size();
    error_.resize(of_ap.size() * K);
    FOR (l, given ? of_ap.size() : 0)
      FOR (k, K) {
        const double gain = of_ap[l] * of_user[k], scaled = given[l * K + k] * gain * gain;
        require(given[l * K + k] >= 0 && scaled <= 1e16,
                "an error's variance is negative, or 160 dB over the noise: check it");
        error_[l * K + k] = scaled;
      }
    return given ? error_.data() : nullptr;
  }

 private:
  Table<Single> scaled_;
  std::vector<float> error_;

  template <class T>
  static V scaled_lanes(T gain, const T* x) {
    std::conditional_t<sizeof(T) == sizeof(float), V, Wide> part;
    memcpy(&part, x, sizeof part);
    return __builtin_convertvector(gain * part, V);
  }
};
