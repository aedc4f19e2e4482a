// Step 5: x ≈ Z⁻¹b for one block, with Z = Σ_k v_k h_k h_kᴴ + ridge · I. See unfolded/series.py.
#pragma once
#include "links.hpp"

class SeriesSolver {
 public:
  // `target` is used up.
  const C* solve(const Links& links, int b, const Series& series, const V* v, V ridge, C* target) {
    const int R = links.chains;
    vectors_.resize(2, R), scales_.resize(R), gains_.resize(links.users);
    C *x = vectors_[0], *direction = vectors_[1], *residual = target, *gains = gains_.data();
    V* scale = scales_.data();
    // Z y in two halves. The first gives yᴴ Z y from ‖y‖², and the second each entry of Z y to
    // `take`.
    auto curvature = [&](const C* y, V length) INLINED {
      V total[2] = {ridge * length};  // two sums that need not wait for each other
      links.gains(
          b, y, [&](int k, C gain) { gains[k] = v[k] * gain, total[k % 2] += v[k] * norm(gain); });
      return total[0] + total[1];
    };
    auto image = [&](const C* y, auto take) INLINED {
      links.combine(b, gains, [&](int n, C entry) { take(n, entry + ridge * y[n]); });
    };
    links.diagonal_bound(b, v, [&](int n, V bound) { scale[n] = 1 / (bound + ridge + FLOOR); });

    if (!series.adaptive) {
      FOR (n, R) x[n] = direction[n] = series.beta[0] * scale[n] * target[n];
      FOR (s, series.order) {
        curvature(x, V{});
        image(x, [&](int n, C entry) {
          const C correction = series.beta[s + 1] * scale[n] * (target[n] - entry);
          direction[n] = correction + all(series.momentum[s]) * direction[n];
          x[n] = x[n] + direction[n];
        });
      }
      return x;
    }

    V size{}, length{};
    FOR (n, R) {
      x[n] = C{}, direction[n] = scale[n] * residual[n];
      size += real_dot(residual[n], direction[n]), length += norm(direction[n]);
    }
    const V solved = 1e-6f * size + 1e-18f;
    FOR (s, series.order) {
      const V alpha = series.beta[s] * size / (curvature(direction, length) + solved);
      const V before = std::exchange(size, V{});
      image(direction, [&](int n, C entry) {
        x[n] = x[n] + alpha * direction[n], residual[n] = residual[n] - alpha * entry;
        size += scale[n] * norm(residual[n]);
      });
      const V momentum = series.momentum[s] * size / (before + solved);
      length = V{};
      FOR (n, R) length += norm(direction[n] = scale[n] * residual[n] + momentum * direction[n]);
    }
    FOR (n, R) x[n] = x[n] + all(series.beta[series.order]) * direction[n];
    return x;
  }

 private:
  Table<C> vectors_;
  std::vector<V> scales_;
  std::vector<C> gains_;
};
