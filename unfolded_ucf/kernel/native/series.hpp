// Step 5: x ≈ Z⁻¹b for one block, with Z = Σ_k v_k h_k h_kᴴ + ridge · I. See unfolded/series.py.
#pragma once
#include "links.hpp"

class SeriesSolver {
 public:
  // `target` is used up.
  const C* solve(const Links& links, int b, const Series& series, const V* v, V ridge, C* target) {
    const int R = links.chains;
    vectors_.resize(3, R), scale_.resize(R), gains_.resize(links.users);
    C *x = vectors_[0], *direction = vectors_[1], *image = vectors_[2], *residual = target;
    auto apply = [&](const C* y) {
      links.gains(b, y, gains_.data());
      FOR (k, links.users) gains_[k] = v[k] * gains_[k];
      links.combine(b, gains_.data(), image);
      FOR (n, R) image[n] = image[n] + ridge * y[n];
    };
    FOR (n, R) scale_[n] = 1 / (links.diagonal_bound(b, v, n) + ridge + FLOOR);

    if (!series.adaptive) {
      FOR (n, R) x[n] = direction[n] = series.beta[0] * scale_[n] * target[n];
      FOR (s, series.order) {
        apply(x);
        FOR (n, R) {
          const C correction = series.beta[s + 1] * scale_[n] * (target[n] - image[n]);
          direction[n] = correction + all(series.momentum[s]) * direction[n];
          x[n] = x[n] + direction[n];
        }
      }
      return x;
    }

    FOR (n, R) x[n] = C{}, direction[n] = scale_[n] * residual[n];
    V size = inner(residual, direction, R);
    const V solved = 1e-6f * size + 1e-18f;
    FOR (s, series.order) {
      apply(direction);
      const V alpha = series.beta[s] * size / (inner(direction, image, R) + solved);
      const V before = std::exchange(size, V{});
      FOR (n, R) {
        x[n] = x[n] + alpha * direction[n], residual[n] = residual[n] - alpha * image[n];
        size += scale_[n] * norm(residual[n]);
      }
      const V momentum = series.momentum[s] * size / (before + solved);
      FOR (n, R) direction[n] = scale_[n] * residual[n] + momentum * direction[n];
    }
    FOR (n, R) x[n] = x[n] + all(series.beta[series.order]) * direction[n];
    return x;
  }

 private:
  Table<C> vectors_;
  std::vector<V> scale_;
  std::vector<C> gains_;
};
