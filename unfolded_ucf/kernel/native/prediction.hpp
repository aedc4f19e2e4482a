// How each AP follows its own channels: unfolded/prediction.py.
// Here the lanes are pairs of an AP and a user.
#pragma once
#include "links.hpp"

constexpr float LEAST_ERROR = 0.01f;

// What is kept of one chain's entry, for W pairs. It lives in the caller's memory, unaligned.
template <class T>
struct Belief {
  Complex<T> now, ahead, turn;
  T surprise, gain;
};
using Beliefs = Belief<V>;

class Predictor {
 public:
  std::vector<Single> now, ahead;  // [AP][user][chain]
  std::vector<float> error;        // [AP][user]

  static size_t size(size_t pairs, size_t chains) {
    return (pairs + 15) / 16 * 16 * chains * sizeof(Belief<float>) / sizeof(float);
  }
  static Belief<float> first(Single estimate, float variance) {
    return {estimate, estimate, {}, 2 * (variance + LEAST_ERROR), 1};
  }
  // One pair's belief, from and to the `beliefs` of a drop.
  static Belief<float> get(const float* beliefs, size_t pair, int chain, int chains) {
    const float* x = beliefs + place(pair, chain, chains);
    return {{x[0], x[W]}, {x[2 * W], x[3 * W]}, {x[4 * W], x[5 * W]}, x[6 * W], x[7 * W]};
  }
  static void put(float* beliefs, size_t pair, int chain, int chains, Belief<float> belief) {
    float fields[8];
    memcpy(fields, &belief, sizeof fields);
    FOR (n, 8) beliefs[place(pair, chain, chains) + n * W] = fields[n];
  }

  // Take in the row's estimates. An AP whose first beam is idle serves nobody, and is passed over.
  void run(const PredictorWeights& weights, const Row& row, const int64_t* beams, float* beliefs) {
    const int pairs = row.aps * row.users, R = row.chains;
    now.resize(size_t(pairs) * R), ahead.resize(now.size()), error.resize(pairs);
    last_.resize(R), estimate_.resize(R);
    for (int start = 0; start < pairs; start += W) {
      const int count = std::min(W, pairs - start);
      bool is_active = false;
      for (int l = start / row.users; l * row.users < start + count; ++l)
        is_active |= beams[size_t(l) * R] >= 0;
      if (!is_active) continue;
      const Single* from[W];
      FOR (j, W) from[j] = row.h + size_t(start + std::min(j, count - 1)) * R;
      Links::transpose(from, R, estimate_.data());
      float* kept = beliefs + place(start, 0, R);
      memcpy(last_.data(), kept, R * sizeof(Beliefs));
      const V variance = lanes([&](int j) { return row.error[start + std::min(j, count - 1)]; });
      const V left = update(weights, variance + LEAST_ERROR, R, [&](int n, C present, C next) {
        FOR (j, count) {
          now[size_t(start + j) * R + n] = {present.re[j], present.im[j]};
          ahead[size_t(start + j) * R + n] = {next.re[j], next.im[j]};
        }
      });
      memcpy(kept, last_.data(), R * sizeof(Beliefs));
      FOR (j, count) error[start + j] = left[j];
    }
  }

 private:
  std::vector<Beliefs> last_;
  std::vector<C> estimate_;

  static size_t place(size_t pair, int chain, int chains) {
    return (pair / W * chains + chain) * 8 * W + pair % W;
  }

  // Update `last_`, give each chain's shrunk entries to `take`, and return the error that is left.
  template <class F>
  V update(const PredictorWeights& weights, V variance, int R, F take) {
    const auto [bias, by_surprise, by_last, surprise_rate, turn_rate, pooled, prior, told] =
        weights.steps;
    auto sigmoid = [](V x) { return 1 / (1 + exp(-x)); };
    const V per_error = 1 / variance, rate = sigmoid(all(surprise_rate));
    const V pace = sigmoid(all(turn_rate)), rest = exp(all(prior)), each = all(1.f / R);
    V link_power{}, link_surprise{}, left{};
    C link_turn{};
    FOR (n, R) {
      Beliefs& x = last_[n];
      x.surprise += rate * (norm(estimate_[n] - x.ahead) - x.surprise);
      x.turn = x.turn + pace * (estimate_[n] * conj(x.now) - x.turn);
      link_power += norm(x.now), link_surprise += x.surprise, link_turn = link_turn + x.turn;
    }
    link_surprise *= each * per_error;
    PredictorInputs in;
    in.link_snr = BEAM_SNR(link_power * each * per_error + 0.01f);
    in.link_surprise = SURPRISE(link_surprise + 0.01f);
    FOR (n, R) {
      Beliefs& x = last_[n];
      const C change = estimate_[n] - x.ahead;
      const V log_gain = log(x.gain + 1e-3f), surprise = x.surprise * per_error;
      in.beam_snr = BEAM_SNR(norm(x.now) * per_error + 0.01f);
      in.surprise = SURPRISE(surprise + 0.01f);
      in.change = SURPRISE(norm(change) * per_error + 0.1f);
      in.drift = DRIFT(norm(x.ahead - x.now) * per_error + 1e-3f), in.last_gain = log_gain + 1;
      const V log_surprise = log((surprise + link_surprise) / 2 + 0.01f);
      std::array<V, 4> out{bias + by_surprise * log_surprise + by_last * log_gain, all(pooled), V{},
                           all(told)};
      weights.mlp.add_to(out, in);
      x.gain = sigmoid(out[0]), x.now = x.ahead + x.gain * change;
      C toward = per_error * (x.turn + exp(out[1]) * each * link_turn);
      toward.re += rest;
      x.ahead = x.now * (1 / sqrt(norm(toward) + 1e-6f) * toward);
      const V shrink = exp(out[2]);
      take(n, shrink * x.now, shrink * x.ahead);
      left += x.gain * x.surprise * exp(out[3]);
    }
    return left * each;
  }
};
