/* SPOT: a threshold that follows the tail of the scores. It mirrors edge/threshold/spot.py, which explains the method.
 */
#include "pw_internal.h"

#define MAX_PEAKS 4096u
#define LOWEST_SHAPE (-0.5)
#define HIGHEST_SHAPE 0.8

typedef struct {
    double shape, scale;
} tail;

static double at_least(double value, double low) { return low > value ? low : value; }
static double at_most(double value, double high) { return high < value ? high : value; }

bool pw_spot_check(const pw_spot_record *settings, double threshold, double seen, const void *peaks, uint32_t count)
{
    double level = pw_double(&settings->level), low = pw_double(&settings->floor);
    double high = pw_double(&settings->ceiling), risk = pw_double(&settings->risk);
    if (!(pw_finite(level) && level <= low && low <= threshold && threshold <= high && pw_finite(high) && 0 < risk &&
          risk < 1 && 2 <= count && count <= settings->capacity && settings->capacity <= MAX_PEAKS &&
          pw_finite(seen) && seen >= count))
        return false;
    for (uint32_t i = 0; i < count; i++) {
        float peak = pw_unaligned_float(peaks, i);
        if (!(0 <= peak && peak < INFINITY)) return false;
    }
    return true;
}

static double smaller_with_each(const pw_spot *spot, float peak)
{
    double sum = 0;
    for (uint32_t i = 0; i < spot->count; i++) sum += (double)(spot->peaks[i] < peak ? spot->peaks[i] : peak);
    return sum;
}

static void add_peak(pw_spot *spot, float peak)
{
    spot->peaks[spot->count++] = peak;
    spot->sum += (double)peak;
    spot->pairs += smaller_with_each(spot, peak) - (double)peak;
}

static void drop_oldest(pw_spot *spot)
{
    float peak = spot->peaks[0];
    spot->seen -= spot->seen / spot->count;
    spot->count--;
    for (uint32_t i = 0; i < spot->count; i++) spot->peaks[i] = spot->peaks[i + 1];
    spot->sum -= (double)peak;
    spot->pairs -= smaller_with_each(spot, peak);
}

void pw_spot_start(pw_spot *spot, double threshold, double seen, const void *peaks, uint32_t count)
{
    spot->threshold = threshold;
    spot->seen = seen;
    spot->sum = spot->pairs = 0;
    spot->count = 0;
    for (uint32_t i = 0; i < count; i++) add_peak(spot, pw_unaligned_float(peaks, i));
}

/* By probability-weighted moments. */
static tail fit(const pw_spot *spot)
{
    double mean = at_least(spot->sum / spot->count, 0);
    double spread = mean - 2 * spot->pairs / (spot->count * (spot->count - 1));
    double shape = spread > 0 ? at_most(at_least(2 - mean / spread, LOWEST_SHAPE), HIGHEST_SHAPE) : LOWEST_SHAPE;
    return (tail){shape, mean * (1 - shape)};
}

static double tail_excess(tail of, double odds)
{
    double rarity = -log(odds);
    return fabs(of.shape) < 1e-6 ? of.scale * rarity : of.scale / of.shape * (exp(of.shape * rarity) - 1);
}

void pw_spot_learn(pw_spot *spot, double score)
{
    const pw_spot_record *settings = spot->settings;
    double level = pw_double(&settings->level);
    spot->seen += 1;
    if (!(score > level)) return;
    double excess = score - level;
    if (score > spot->threshold) { /* censored: it enters at the tail's own mean beyond the threshold */
        tail fitted = fit(spot);
        double reach = spot->threshold - level;
        excess = reach + at_least(fitted.scale + fitted.shape * reach, 0) / (1 - fitted.shape);
    }
    if (spot->count == settings->capacity) drop_oldest(spot);
    add_peak(spot, (float)at_most(excess, 1e30));
    double odds = at_least(pw_double(&settings->risk) * spot->seen / spot->count, 1e-30);
    double limit = level + tail_excess(fit(spot), odds);
    spot->threshold = at_most(at_least(limit, pw_double(&settings->floor)), pw_double(&settings->ceiling));
}

bool pw_spot_at_ceiling(const pw_spot *spot)
{
    double ceiling = pw_double(&spot->settings->ceiling);
    return ceiling <= spot->threshold && pw_double(&spot->settings->floor) < ceiling;
}
