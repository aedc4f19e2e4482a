// One drop's links, in the lanes of vectors: unfolded/links.py.
//
// A group is `period` streams, and a block holds W / period members of each. So lane j of any block
// of group g belongs to stream g · period + j % period, and a stream's own values repeat in the
// lanes. A group's blocks come turn by turn. Padding has zero channels, or belongs to a stream that
// nobody sends. Blocks whose links all have one AP share a single copy of its channels.
#pragma once
#include <numeric>

#include "model.hpp"
#include "ucf.h"

// One row of ucf_rows.
struct Row {
  int aps, users, user_antennas, streams, chains;
  bool coherent;
  int objective;
  const Single* h;
  const uint8_t* serving;
  const float* weights;
  const Double* modes;
  const float* error;
  double share = coherent;        // χ, the share of a stream's power that adds in amplitude
  double max_rate = 0;            // of a user, or 0 for none
  int antennas = 0;               // of an AP, if each has a limit
  const Single* beams = nullptr;  // then [AP][chain][antenna]
  int parts = 0;                  // if users decode successively; `streams` is then [part][stream]

  void take(const ucf_options& options) {
    if (options.phase_error_deg)
      share *= std::exp(-std::pow(options.phase_error_deg * PI / 180, 2));
    max_rate = options.max_rate * streams;
  }
  double capped(double rate) const { return max_rate ? std::min(rate, max_rate) : rate; }
  const Single* channel(int ap, int user, int antenna = 0) const {
    return h + ((size_t(ap) * users + user) * user_antennas + antenna) * chains;
  }
  float energy(int ap, int user) const {
    return inner(channel(ap, user), channel(ap, user), user_antennas * chains);
  }
  // The channels of an AP that serves nobody are never read, and may hold anything.
  bool is_active(int ap) const {
    return std::accumulate(serving + ap * users, serving + (ap + 1) * users, 0);
  }
  // The APs that serve a user, found with no branch to mispredict.
  const std::vector<int>& cluster_of(int user, std::vector<int>& list) const {
    int count = 0;
    list.resize(aps);
    FOR (l, aps) list[count] = l, count += serving[l * users + user] > 0;
    return list.resize(count), list;
  }
};

// take(o, Σ_n m[o · across + n · along] x[n]) for each o, in tiles whose sums stay in registers.
template <bool CONJUGATE, int TILE = 4, class M, class T, class F>
INLINE void multiply(const M* m, int across, int along, const T* x, int size, int count, F take,
                     int first = 0) {
  for (; first + TILE <= count; first += TILE) {
    decltype(*x * in_lanes(*m)) total[TILE] = {};
    FOR (n, size)
      UNROLLED (o, TILE) {
        const auto entry = in_lanes(m[(first + o) * across + n * along]);
        if constexpr (std::is_same_v<T, V>)
          total[o] = total[o] + x[n] * entry;
        else
          total[o].add(CONJUGATE ? conj(entry) : entry, x[n]);
      }
    UNROLLED (o, TILE) take(first + o, total[o]);
  }
  if constexpr (TILE > 1) multiply<CONJUGATE, 1>(m, across, along, x, size, count, take, first);
}

// Copies of APs' channels. With T = V a copy is a block's, and with float it is one AP's.
template <class T>
struct Channels {
  int copies = 0;
  Table<Complex<T>> raw, h;  // [copy][user · its antenna · chain], and [copy][stream · chain]
  Table<T> bound;            // |h_kn| ‖h_k‖₁, as h

  size_t bytes() const { return raw.bytes() + h.bytes(); }

  // h = Σ_q u_q h_q for combiners u [stream][user antenna], if any; and the bound.
  void point(const Row& row, const Double* u) {
    const int Q = row.user_antennas, R = row.chains, streams = row.users * row.streams;
    if (u) h.zeros(copies, size_t(streams) * R);
    bound.resize(copies, size_t(streams) * R);
    FOR (copy, copies)
      FOR (i, streams) {
        Complex<T>* channel = h[copy] + i * R;
        FOR (q, u ? Q : 0) {
          const Complex<T> weight{float(u[i * Q + q].re) - T{}, float(u[i * Q + q].im) - T{}};
          const Complex<T>* entries = raw[copy] + (i / row.streams * Q + q) * R;
          FOR (n, R) channel[n].add(weight, entries[n]);
        }
        T total{}, *modulus = bound[copy] + i * R;
        FOR (n, R) total += modulus[n] = sqrt(norm(channel[n]));
        FOR (n, R) modulus[n] *= total;
      }
  }
};

struct Links {
  int users, chains;  // each stream counts as a user
  bool coherent, has_phase_errors;
  float share;
  int period, groups, depth, blocks;  // a group has `depth` blocks
  std::vector<int> turn;              // of each of those
  Table<int> ap;                      // [block][lane]; the count of APs on padding
  Channels<V> by_block;
  Table<C> own;                              // [block][chain]
  Table<V> error, reach;                     // [block][user], and [group][user]
  std::vector<V> load, stream, cluster;      // [block], and [group] twice
  std::vector<V> load_feature, log_cluster;  // which every layer needs

  // work(channels, copy), for wherever a block's channels are.
  template <class F>
  INLINE auto with_channels(int b, F work) const {
    return copy_[b] >= 0 ? work(by_block, copy_[b]) : work(by_ap_, ~copy_[b]);
  }
  C channel(int b, int user, int chain) const {
    return with_channels(b,
                         [&](auto& x, int n) { return in_lanes(x.h[n][user * chains + chain]); });
  }
  // take(k, h_kᴴ z) for every user k; and its adjoint, take(n, Σ_k c_k h_kn) for every chain n.
  template <class F>
  INLINE void gains(int b, const C* z, F take) const {
    with_channels(b, [&](auto& x, int n)
                         INLINED { multiply<true>(x.h[n], chains, 1, z, chains, users, take); });
  }
  template <class F>
  INLINE void combine(int b, const C* c, F take) const {
    with_channels(b, [&](auto& x, int n)
                         INLINED { multiply<false>(x.h[n], 1, chains, c, users, chains, take); });
  }
  // take(n, D_n), with D_n = Σ_k v_k |h_kn| ‖h_k‖₁.
  template <class F>
  INLINE void diagonal_bound(int b, const V* v, F take) const {
    with_channels(b, [&](auto& x, int n) INLINED {
      multiply<false, 8>(x.bound[n], 1, chains, v, users, chains, take);
    });
  }
  // As `gains`, but before the combiners, at that many antennas of users.
  template <class F>
  void antenna_gains(int b, const C* z, int count, F take) const {
    with_channels(
        b, [&](auto& x, int n) { multiply<true>(x.raw[n], chains, 1, z, chains, count, take); });
  }
  Ints is_own(int group, int user) const { return stream[group] == float(user); }
  // That own stream, and under successive decoding those that the user has taken away before it.
  Ints is_decoded(int group, int user) const {
    return (stream[group] <= float(user)) & (stream[group] >= first_decoded_[user]);
  }
  float of_user(const std::vector<V>& x, int user) const {
    return x[group_[user]][user & (period - 1)];
  }
  bool is_served(int user) const { return size_[user] > 0; }
  int stream_of(int b, int lane) const { return b / depth * period + (lane & (period - 1)); }

  // Each link's x becomes the sum over its AP's links.
  void ap_sum(std::vector<V>& x) const {
    float* each = reinterpret_cast<float*>(x.data());
    for (const auto& [link, first] : shared_) each[first] += each[link];
    for (const auto& [link, first] : shared_) each[link] = each[first];
  }

  void gather(const Row& row, int turns) {
    users = row.users * row.streams, chains = row.chains, coherent = row.coherent;
    share = row.share, has_phase_errors = coherent && share < 1;
    lay_out(row, turns);
    first_decoded_.resize(users), whole_.resize(users);
    const int whole_streams = row.streams / std::max(1, row.parts);
    FOR (k, row.users)
      FOR (s, row.streams)
        first_decoded_[k * row.streams + s] = k * row.streams + (row.parts ? 0 : s);
    FOR (i, users) whole_[i] = row.parts ? i / row.streams * whole_streams + i % whole_streams : i;
    const int size = row.users * row.user_antennas * chains;
    nothing_.assign(std::max(size, chains * row.antennas), Single{});
    copy_channels(row, size), point(row, row.modes);
    error.zeros(blocks, users), reach.zeros(groups, users);
    FOR (b, blocks)
      FOR (k, users) {
        if (row.error && (size_[k] || !row.parts))
          error[b][k] = lanes([&](int j) {
            return ap[b][j] < row.aps ? row.error[ap[b][j] * row.users + k / row.streams] : 0;
          });
        const V power = with_channels(b, [&](auto& x, int n) {
          return in_lanes(inner(x.h[n] + k * chains, x.h[n] + k * chains, chains));
        });
        reach[b / depth][k] += folded(power, period);
      }
  }

  // Give each of a block's links its AP's part of x [AP][size].
  void by_link(int b, const Single* x, int aps, int size, C* out) const {
    const Single* from[W];
    FOR (j, W) from[j] = ap[b][j] < aps ? x + size_t(ap[b][j]) * size : nothing_.data();
    transpose(from, size, out);
  }

  // The link vector of z [AP][stream][chain], which undoes `scatter`.
  void by_link(const Single* z, int aps, Table<C>& out) const {
    FOR (b, blocks) {
      const Single* from[W];
      FOR (j, W)
        from[j] = ap[b][j] < aps ? z + (size_t(ap[b][j]) * users + stream_of(b, j)) * chains
                                 : nothing_.data();
      transpose(from, chains, out[b]);
    }
  }

  // Take the channels through combiners u [stream][user antenna], if any, and find what follows.
  void point(const Row& row, const Double* u) {
    by_block.point(row, u), by_ap_.point(row, u), own.zeros(blocks, chains);
    FOR (b, blocks)
      with_channels(b, [&](auto& x, int copy) {
        const int g = b / depth;
        for (int k = g * period; k < std::min(users, (g + 1) * period); ++k) {
          const V mine = is_own(g, k) ? all(is_served(k)) : V{};
          FOR (n, chains) own[b][n] = own[b][n] + mine * in_lanes(x.h[copy][k * chains + n]);
        }
      });
  }

  // A link vector as z [AP, stream, chain].
  void scatter(const Table<C>& z, int aps, Single* out) const {
    const int streams = whole_.back() + 1;
    memset(out, 0, sizeof(Single) * aps * streams * chains);
    FOR (b, blocks)
      FOR (j, W)
        FOR (n, ap[b][j] < aps ? chains : 0)
          out[(size_t(ap[b][j]) * streams + whole_[stream_of(b, j)]) * chains + n] = {
              z[b][n].re[j], z[b][n].im[j]};
  }

  // Put W arrays of that size into the lanes of one.
  static void transpose(const Single* const* from, int size, C* out) {
    int n = 0;
    for (; n + W / 2 <= size; n += W / 2) {
      V x[W];
      UNROLLED (j, W) x[j] = side_by_side(from[j] + n);
      transpose_lanes(x, std::make_index_sequence<W>());
      UNROLLED (j, W / 2) out[n + j] = {x[2 * j], x[2 * j + 1]};
    }
    for (; n < size; ++n)
      FOR (j, W) out[n].re[j] = from[j][n].re, out[n].im[j] = from[j][n].im;
  }

 private:
  std::vector<std::pair<int, int>> shared_;  // each link but its AP's first, with that first
  std::vector<int> group_, size_, members_, first_, copy_of_ap_;
  Channels<float> by_ap_;
  std::vector<int> copy_;   // each block's place in `by_block`; or its complement, in `by_ap_`
  std::vector<int> whole_;  // the stream that each is a part of
  std::vector<float> first_decoded_;
  std::vector<Single> nothing_;
  Table<std::pair<float, int>> ranked_;  // [stream][rank]: minus the strength, and the AP

  void copy_channels(const Row& row, int size) {
    auto is_shared = [&](int b) {  // the antennas' coordinates change each block's own copy
      FOR (j, W)
        if (const int i = stream_of(b, j); ap[b][j] != ap[b][0] && i < users && size_[i])
          return false;
      return ap[b][0] < row.aps && !row.beams;
    };
    copy_.resize(blocks), copy_of_ap_.assign(row.aps, 0), by_block.copies = by_ap_.copies = 0;
    FOR (b, blocks)
      if (!is_shared(b))
        copy_[b] = by_block.copies++;
      else
        copy_[b] = copy_of_ap_[ap[b][0]] ? copy_of_ap_[ap[b][0]]
                                         : copy_of_ap_[ap[b][0]] = ~by_ap_.copies++;
    Table<C>& of_blocks = row.modes ? by_block.raw : by_block.h;
    Table<Single>& of_aps = row.modes ? by_ap_.raw : by_ap_.h;
    of_blocks.resize(by_block.copies, size), of_aps.resize(by_ap_.copies, size);
    FOR (b, blocks)
      if (copy_[b] >= 0) by_link(b, row.h, row.aps, size, of_blocks[copy_[b]]);
    FOR (l, row.aps)
      if (copy_of_ap_[l]) std::copy_n(row.channel(l, 0), size, of_aps[~copy_of_ap_[l]]);
  }

  // Each stream's APs: problem/link_layout.py. An unused stream has none. Unless they go by
  // strength, they keep their order, so that more blocks have one AP.
  int rank(const Row& row, bool by_strength) {
    ranked_.resize(users, row.aps), size_.assign(users, 0);
    FOR (k, row.users)
      for (int l : row.cluster_of(k, members_))
        FOR (s, row.streams) {
          const int i = k * row.streams + s;
          const Double* u = row.modes ? row.modes + i * row.user_antennas : nullptr;
          if (u && inner(u, u, row.user_antennas) == 0) continue;
          float strength = u ? 0 : inner(row.channel(l, k), row.channel(l, k), chains);
          FOR (n, u ? chains : 0) {
            Single entry{};
            FOR (q, row.user_antennas)
              entry.add({float(u[q].re), float(u[q].im)}, row.channel(l, k, q)[n]);
            strength += norm(entry);
          }
          ranked_[i][size_[i]++] = {by_strength && strength > 0 ? -strength : 0, l};
        }
    FOR (i, users) std::sort(ranked_[i], ranked_[i] + size_[i]);
    FOR (i, row.parts ? users : 0) {  // a part keeps only its share of them
      const int part = i % row.streams / (row.streams / row.parts),
                all = std::exchange(size_[i], 0);
      for (int n = part; n < all; n += row.parts) ranked_[i][size_[i]++] = ranked_[i][n];
    }
    return std::max(1, *std::max_element(size_.begin(), size_.end()));
  }

  void lay_out(const Row& row, int turns) {
    const int members = rank(row, turns > 1 || row.parts);
    auto blocks_in = [&](int t, int p) {
      return ((members - t + turns - 1) / turns * p + W - 1) / W;
    };
    blocks = INT32_MAX;
    for (int p = W; p > 0; p /= 2) {  // the period that pads least
      int each = 0;
      FOR (t, turns) each += blocks_in(t, p);
      if (const int count = (users + p - 1) / p; count * each < blocks)
        period = p, groups = count, depth = each, blocks = count * each;
    }
    const double heard = 1.0 * row.users * row.user_antennas;  // the first limit is limits.py's
    require(
        heard * members * users * std::max(chains, members) <= 1 << 27 &&
            heard * blocks * W * chains < 1 << 30,
        "the links' channels are over the limit of a drop: use fewer users or smaller clusters");
    turn.clear(), ap.resize(blocks, W), group_.resize(users);
    stream.resize(groups), cluster.resize(groups), load.assign(blocks, all(1));
    FOR (t, turns)
      FOR (n, blocks_in(t, period)) {
        FOR (g, groups)
          FOR (j, W) {
            const int i = g * period + j % period, place = t + turns * ((n * W + j) / period);
            ap[g * depth + turn.size()][j] =
                i < users && place < size_[i] ? ranked_[i][place].second : row.aps;
            stream[g][j] = i, cluster[g][j] = i < users ? std::max(1, size_[i]) : 1;
          }
        turn.push_back(t);
      }
    FOR (k, users) group_[k] = k / period;
    shared_.clear(), first_.assign(row.aps, -1);
    FOR (link, blocks * W)
      if (const int l = ap[0][link]; l < row.aps) {
        if (first_[l] < 0)
          first_[l] = link;
        else
          shared_.emplace_back(link, first_[l]);
      }
    ap_sum(load), load_feature = load, log_cluster = cluster;
    for (V& x : load_feature) x = LOAD(x);
    for (V& x : log_cluster) x = log(x);
  }
};

// A user's means over a drop's fadings: of its own gain, of all that arrives, and of the errors'
// part.
struct Means {
  Double gain{};
  double total = 0, from_errors = 0;
};

// What users measure, for precoders [block][chain].
struct Measured {
  // [block][user]. If coherent, a group's first block has the sum X; but with phase errors, each
  // block has χ X + (1 − χ) g.
  Table<C> gains;
  std::vector<V> wanted, interference, from_errors;  // [group]

  const C* of(const Links& links, int b) const {
    return gains[links.coherent && !links.has_phase_errors ? b - b % links.depth : b];
  }
  const C* joint(const Links& links, int g) const {
    return links.has_phase_errors ? joint_[g] : gains[g * links.depth];
  }
  C own(const Links& links, int b) const {
    const int g = b / links.depth, last = std::min(links.users, (g + 1) * links.period);
    if (!known_.empty()) return known_[g];
    C total{};
    for (int k = g * links.period; k < last; ++k)
      total = total + (links.is_own(g, k) ? all(1) : V{}) * of(links, b)[k];
    return total;
  }

  // With `reports` [user][stream], the users have measured X, and z is not looked at.
  void measure(const Links& links, const Table<C>& z, bool robust = false, float noise = 1,
               const Single* reports = nullptr) {
    known_.clear(), gains.resize(links.blocks, links.users), others_.assign(links.users, V{});
    if (links.share < 1) joint_.resize(links.groups, links.users);
    wanted.assign(links.groups, V{}), from_errors = wanted;
    interference.assign(links.groups, all(noise));
    FOR (b, reports ? 0 : links.blocks) links.gains(b, z[b], [&](int k, C x) { gains[b][k] = x; });
    FOR (g, links.groups)
      FOR (k, links.users) {
        const int first = g * links.depth;
        C total{};
        V power{};
        if (reports) {
          FOR (j, W)
            if (const int i = links.stream_of(first, j); i < links.users)
              total.re[j] = reports[k * links.users + i].re,
              total.im[j] = reports[k * links.users + i].im;
        } else if (links.coherent) {
          FOR (n, links.depth) total = total + gains[first + n][k];
          total = folded(total, links.period);
        }
        if (links.coherent && !links.has_phase_errors) {
          power = norm(gains[first][k] = total);
        } else {
          FOR (n, links.depth) power += norm(gains[first + n][k]);
          const V c = all(links.share);
          power = c * norm(joint_[g][k] = total) + (1 - c) * folded(power, links.period);
          FOR (n, links.coherent ? links.depth : 0)
            gains[first + n][k] = c * total + (1 - c) * gains[first + n][k];
        }
        wanted[g] = links.is_own(g, k) ? power : wanted[g];
        others_[k] += links.is_decoded(g, k) ? V{} : power;
      }
    FOR (g, links.groups)
      for (int k = g * links.period; k < std::min(links.users, (g + 1) * links.period); ++k) {
        V unknown{};
        FOR (b, robust ? links.blocks : 0)
          unknown += links.error[b][k] * inner(z[b], z[b], links.chains);
        if (robust) from_errors[g] += links.is_own(g, k) ? folded(unknown, 1) : V{};
        const V leaks = folded(others_[k], 1) * (float(links.period) / W);  // lanes repeat
        interference[g] += links.is_own(g, k) ? leaks + from_errors[g] : V{};
      }
  }

  // The price of a stream's gain at user k, or 0 where that is no leak.
  V if_leak(const Links& links, int g, int k, float price) const {
    return known_.empty() ? (links.is_decoded(g, k) ? V{} : all(price)) : all(price);
  }

  void add_to(const Links& links, std::vector<Means>& means, double share) const {
    FOR (k, links.users) {
      const C x = joint(links, k / links.period)[k];
      const Double gain{x.re[k % links.period], x.im[k % links.period]};
      means[k].gain = means[k].gain + share * gain;
      means[k].total += share * (norm(gain) + links.of_user(interference, k));
      means[k].from_errors += share * links.of_user(from_errors, k);
    }
  }

  // Under the hardening bound, a user knows only its mean gain, and the rest is one more leak.
  void harden(const Links& links, const std::vector<Means>& means) {
    known_.assign(links.groups, C{});
    FOR (g, links.groups)
      FOR (j, W)
        if (const int k = links.stream[g][j]; k < links.users) {
          const Means& mean = means[k];
          C& leak = gains[g * links.depth][k];
          leak.re[j] -= known_[g].re[j] = mean.gain.re,
                        leak.im[j] -= known_[g].im[j] = mean.gain.im;
          wanted[g][j] = norm(mean.gain), from_errors[g][j] = mean.from_errors;
          interference[g][j] = std::max(1.0, mean.total - norm(mean.gain));
        }
  }

  // Of a user with that many streams, in bit/s/Hz.
  double rate(const Links& links, int user, int streams = 1) const {
    double total = 0;
    for (int i = user * streams; i < (user + 1) * streams; ++i)
      total += std::log1p(links.of_user(wanted, i) / links.of_user(interference, i));
    return total / std::log(2.0);
  }

 private:
  std::vector<V> others_;
  Table<C> joint_;        // X, [group][user]
  std::vector<C> known_;  // m, [group]; or empty, if users know their gains
};
