// An AP with more chains than users works in the span of its channels: unfolded/subspace.py.
//
// Here the lanes are real and imaginary parts in turn. A basis vector q is kept beside i q, so
// that real inner products with those two give the complex one.
#pragma once
#include "links.hpp"

class Subspace {
 public:
  static bool is_smaller(const Row& row) {
    return row.chains > row.users * row.user_antennas && !row.beams;
  }

  // The same row in each AP's basis, by Gram and Schmidt from its strongest channel down.
  Row reduce(Row row) {
    size_ = row.users * row.user_antennas, chains_ = row.chains, width_ = (2 * chains_ + W - 1) / W;
    active_.clear(), h_.zeros(size_t(row.aps) * size_, size_);
    FOR (l, row.aps)
      if (row.is_active(l)) active_.push_back(l);
    bases_.resize(active_.size(), 2 * size_ * width_);
    x_.resize(width_), shares_.resize(2 * size_), order_.resize(size_);
    FOR (a, active_.size()) {
      const Single* h = row.channel(active_[a], 0);
      FOR (k, size_) order_[k] = {-take(h + k * chains_), k};
      std::sort(order_.begin(), order_.end());
      FOR (n, size_) {
        const size_t k = order_[n].second;
        extend(bases_[a], n, take(h + k * chains_), h_[size_t(active_[a]) * size_ + k]);
      }
    }
    row.h = h_[0], row.chains = size_;
    return row;
  }

  // From y [AP][stream][basis vector] to z [AP][stream][chain].
  void expand(const Row& row, const Single* y, Single* z) {
    const size_t streams = row.users * row.streams;
    memset(z, 0, sizeof(Single) * row.aps * streams * chains_);
    FOR (a, active_.size())
      FOR (i, streams) {
        const size_t l = active_[a], link = l * streams + i;
        if (!row.serving[l * row.users + i / row.streams]) continue;
        FOR (n, size_)
          shares_[2 * n] = all(y[link * size_ + n].re),
                      shares_[2 * n + 1] = all(y[link * size_ + n].im);
        multiply<false, 8>(bases_[a], 1, width_, shares_.data(), 2 * size_, width_,
                           [&](int n, V part) { x_[n] = part; });
        memcpy(z + link * chains_, x_.data(), chains_ * sizeof(Single));
      }
  }

 private:
  int size_ = 0, chains_ = 0, width_ = 0;
  std::vector<int> active_;
  std::vector<std::pair<float, int>> order_;
  Table<V> bases_;  // [active AP][q and i q of each basis vector][part]
  Table<Single> h_;
  std::vector<V> x_, shares_;

  float energy() const {
    V total{};
    for (V part : x_) total += part * part;
    return sum(total);
  }
  // Put a channel into `x_`, and return its energy.
  float take(const Single* h) {
    x_.back() = V{}, memcpy(x_.data(), h, chains_ * sizeof(Single));
    return energy();
  }

  // Make what is new in `x_` basis vector n, and add its coordinates to `out`. One pass would
  // leave much of the old vectors in a channel that is nearly a sum of those.
  void extend(V* basis, int n, float whole, Single* out) {
    FOR (pass, 2) {
      multiply<false, 8>(basis, width_, 1, x_.data(), width_, 2 * n, [&](int m, V parts) {
        shares_[m] = folded(parts, 1), (m % 2 ? out[m / 2].im : out[m / 2].re) += shares_[m][0];
      });
      multiply<false, 8>(basis, 1, width_, shares_.data(), 2 * n, width_,
                         [&](int m, V part) { x_[m] -= part; });
    }
    const float left = energy();
    out[n].re = left > 1e-12f * whole + 1e-30f ? sqrt(left) : 0;
    FOR (m, width_) {
      const V q = basis[2 * n * width_ + m] = x_[m] * (out[n].re ? 1 / out[n].re : 0);
      basis[(2 * n + 1) * width_ + m] = times_i(q);
    }
  }
};
