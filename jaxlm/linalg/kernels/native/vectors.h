// Loops over vectors. They have internal linkage, so each width of kernel keeps its own copy.
#pragma once

#include <cstring>

#if VECTOR_BYTES > 16
#include <immintrin.h>
#endif

namespace jaxlm {
namespace {

template <typename T>
T Abs(T value) {
  return value < 0 ? -value : value;
}

template <typename T>
T Max(T a, T b) {
  return a > b ? a : b;
}

template <typename T>
void Swap(T& a, T& b) {
  const T first = a;
  a = b;
  b = first;
}

inline float Sqrt(float value) { return __builtin_sqrtf(value); }
inline double Sqrt(double value) { return __builtin_sqrt(value); }

template <typename To, typename From>
To* As(From* memory) {
  return reinterpret_cast<To*>(memory);
}

template <typename T, int kBytes = VECTOR_BYTES>
struct Simd {
  typedef T Vector __attribute__((vector_size(kBytes)));
  static constexpr int kLanes = kBytes / sizeof(T);

  [[gnu::always_inline]] static Vector Load(const T* from) {
    Vector loaded;
    std::memcpy(&loaded, from, kBytes);
    return loaded;
  }

  // The first `count` entries and then zeros. No other entry is read.
  [[gnu::always_inline]] static Vector LoadFirst(const T* from, int count) {
#if VECTOR_BYTES == 64
    if constexpr (sizeof(T) == 8) return _mm512_maskz_loadu_pd((1 << count) - 1, from);
    if constexpr (sizeof(T) == 4) return _mm512_maskz_loadu_ps((1 << count) - 1, from);
#elif VECTOR_BYTES == 32
    const __m256i words = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7);
    const __m256i mask = _mm256_cmpgt_epi32(_mm256_set1_epi32(count * sizeof(T) / 4), words);
    if constexpr (sizeof(T) == 8) return _mm256_maskload_pd(from, mask);
    if constexpr (sizeof(T) == 4) return _mm256_maskload_ps(from, mask);
#else
    Vector loaded = {};
    for (int lane = 0; lane < count; ++lane) loaded[lane] = from[lane];
    return loaded;
#endif
  }

  [[gnu::always_inline]] static void StoreFirst(Vector lanes, T* to, int count) {
#if VECTOR_BYTES == 64
    if constexpr (sizeof(T) == 8) _mm512_mask_storeu_pd(to, (1 << count) - 1, lanes);
    if constexpr (sizeof(T) == 4) _mm512_mask_storeu_ps(to, (1 << count) - 1, lanes);
#else
    for (int lane = 0; lane < count; ++lane) to[lane] = lanes[lane];
#endif
  }

  [[gnu::always_inline]] static T Total(Vector lanes) {
    if constexpr (kLanes == 2) {
      return lanes[0] + lanes[1];
    } else {
      using Half = Simd<T, kBytes / 2>;
      const T* entries = As<const T>(&lanes);
      return Half::Total(Half::Load(entries) + Half::Load(entries + kLanes / 2));
    }
  }
};

// Clearing the sign bits is one instruction, where a comparison and a choice are three.
template <typename Vector>
[[gnu::always_inline]] inline Vector Magnitudes(Vector lanes) {
  using Bits = decltype(lanes < 0);
  return (Vector)((Bits)lanes & ~(Bits)(-Vector{}));
}

// Calls `run(load, store)` for each vector along a length. Both take the start of an array. A
// compiler's own loops spend longer on their ends than a short vector takes.
template <typename T, typename Run>
[[gnu::always_inline]] inline void Along(int length, const Run& run) {
  using S = Simd<T>;
  int j = 0;
  for (; j + S::kLanes <= length; j += S::kLanes) {
    run([=](const T* from) { return S::Load(from + j); },
        [=](T* to, typename S::Vector lanes) { std::memcpy(to + j, &lanes, sizeof lanes); });
  }
  if (j == length) return;
  run([=](const T* from) { return S::LoadFirst(from + j, length - j); },
      [=](T* to, typename S::Vector lanes) { S::StoreFirst(lanes, to + j, length - j); });
}

template <typename From, typename To>
[[gnu::always_inline]] inline void Copy(const From* __restrict from, To* __restrict to,
                                        int length) {
  if constexpr (sizeof(From) == sizeof(To)) {
    Along<To>(length, [=](auto load, auto store) { store(to, load(from)); });
  } else {
    for (int j = 0; j < length; ++j) to[j] = from[j];
  }
}

// The sum of term(a[j], b[j]), which must be zero where both are.
template <typename T, typename Term>
[[gnu::always_inline]] inline T Sum(const Term& term, const T* a, const T* b, int length) {
  typename Simd<T>::Vector total = {};
  Along<T>(length, [&](auto load, auto) { total += term(load(a), load(b)); });
  return Simd<T>::Total(total);
}

// Calls `take(i, sum)` with each row's sum of term(i, entry, vector[j]), four rows to a pass.
template <typename T, typename Term, typename Take>
[[gnu::always_inline]] inline void SumRows(const T* matrix, int rows, int columns, const T* vector,
                                           const Term& term, const Take& take,
                                           std::size_t stride = 0) {
  if (stride == 0) stride = columns;
  int i = 0;
  for (; i + 4 <= rows; i += 4) {
    typename Simd<T>::Vector totals[4] = {};
    Along<T>(columns, [&](auto load, auto) {
      const auto part = load(vector);
      for (int r = 0; r < 4; ++r) totals[r] += term(i + r, load(matrix + (i + r) * stride), part);
    });
    for (int r = 0; r < 4; ++r) take(i + r, Simd<T>::Total(totals[r]));
  }
  for (; i < rows; ++i) {
    take(i,
         Sum([&](auto a, auto b) { return term(i, a, b); }, matrix + i * stride, vector, columns));
  }
}

template <typename T>
[[gnu::always_inline]] inline T Dot(const T* a, const T* b, int length) {
  return Sum([](auto x, auto y) { return x * y; }, a, b, length);
}

// The 2-norm of a vector whose squares might underflow or overflow.
template <typename T>
T Length(const T* a, int length) {
  const T size = Sum([](auto x, auto) { return Magnitudes(x); }, a, a, length), scale = 1 / size;
  if (size == 0) return 0;
  return size * Sqrt(Sum([=](auto x, auto) { return x * scale * (x * scale); }, a, a, length));
}

template <typename T>
[[gnu::always_inline]] inline void AddMultiple(T factor, const T* from, T* to, int length) {
  Along<T>(length, [=](auto load, auto store) { store(to, load(to) + factor * load(from)); });
}

// to -= Σ factors[i] rows[i], four rows to a pass so that `to` is seldom stored.
template <typename T>
void SubtractRows(const T* factors, const T* rows, int count, T* to, int length, int stride) {
  int i = 0;
  for (; i + 4 <= count; i += 4) {
    const T *row = rows + i * stride, a = factors[i], b = factors[i + 1], c = factors[i + 2],
            d = factors[i + 3];
    Along<T>(length, [=](auto load, auto store) {
      store(to, load(to) - a * load(row) - b * load(row + stride) - c * load(row + 2 * stride) -
                    d * load(row + 3 * stride));
    });
  }
  for (; i < count; ++i) AddMultiple(-factors[i], rows + i * stride, to, length);
}

}  // namespace
}  // namespace jaxlm
