/* Finding the parts of a pack, and checking each one before anything relies on it. */
#include "pw_watch.h"

#define MAGIC 0x4B505750u /* "PWPK" */
#define VERSION 2u
#define MAX_BYTES (1ul << 30)
#define MAX_TAGS 4096u
#define MAX_MEMBERS 1024u
#define MAX_TAPS 10u
#define MAX_WARM_UP 100000u
#define MAX_WORKING_CELLS (1ul << 26)

/* A cursor that never passes the end. */
typedef struct {
    const uint8_t *next;
    uint32_t left; /* a multiple of 4 */
    pw_totals totals;
    uint64_t state_cells, outputs;
} reader;

uint32_t pw_crc32(const void *bytes, size_t size)
{
    /* Four bits at a time: a table for whole bytes would take 1 KiB of flash. */
    static const uint32_t table[16] = {
        0x00000000, 0x1DB71064, 0x3B6E20C8, 0x26D930AC, 0x76DC4190, 0x6B6B51F4, 0x4DB26158, 0x5005713C,
        0xEDB88320, 0xF00F9344, 0xD6D6A3E8, 0xCB61B38C, 0x9B64C2B0, 0x86D3D2D4, 0xA00AE278, 0xBDBDF21C,
    };
    const uint8_t *next = bytes;
    uint32_t crc = 0xFFFFFFFFu;
    while (size--) {
        crc ^= *next++;
        crc = crc >> 4 ^ table[crc & 15];
        crc = crc >> 4 ^ table[crc & 15];
    }
    return ~crc;
}

void pw_member_view(pw_member *member, const pw_member_record *record)
{
    member->record = record;
    member->tags = (const uint32_t *)(record + 1);
    member->taps = (const float *)(member->tags + record->width);
    member->sharpness = member->taps + record->taps;
    member->bands = (const pw_band *)(member->sharpness + (record->taps ? record->width : 0));
    member->bands_end = member->bands + record->bands;
    member->network = (const pw_network *)member->bands_end;
    member->next = (const pw_member_record *)(pw_data(member->network) + member->network->data_size);
    member->filter_rows = (1u << record->taps) >> 1;
    member->sums = record->average && record->decimate > 1 ? record->width : 0;
}

uint32_t pw_member_state_size(const pw_member *member)
{
    uint32_t floats = member->record->width * (1 + member->filter_rows + pw_nodes(member->network)->rows);
    return PW_COUNTER_BYTES + 8 * member->sums + 8 * ((floats + 1) / 2);
}

/* The next `count` items, padded to 4 bytes; NULL if they are not all there. */
static const void *take(reader *from, uint32_t count, uint32_t item_size)
{
    const uint8_t *start = from->next;
    if (count > from->left / item_size) return NULL;
    uint32_t size = (count * item_size + 3) & ~3u;
    from->next += size;
    from->left -= size;
    return start;
}

static const char *take_blob(reader *from, uint32_t *size)
{
    const uint32_t *stored = take(from, 1, sizeof *stored);
    if (!stored) return NULL;
    *size = *stored;
    return take(from, *size, 1);
}

static const pw_network *read_network(reader *from, pw_pack *pack)
{
    const pw_network *network = take(from, 1, sizeof *network);
    if (!network || !take(from, network->nodes, sizeof(pw_node)) || network->data_size % 4 ||
        !take(from, network->data_size, 1) || !pw_network_check(network, &from->totals))
        return NULL;
    if (network->scratch > pack->scratch) pack->scratch = network->scratch;
    return network;
}

static bool read_tags(reader *from, pw_pack *pack)
{
    uint32_t count = pack->model->tags, size = 0, names = 0;
    if (!(pack->tags = take(from, count, sizeof(pw_tag))) || !(pack->names = take_blob(from, &size))) return false;
    for (const pw_tag *tag = pack->tags; tag < pack->tags + count; tag++) {
        double scale = pw_double(&tag->scale);
        if (!(pw_finite(pw_double(&tag->centre)) && pw_finite(scale) && scale > 0 && -PW_SAMPLE_LIMIT <= tag->low &&
              tag->low <= tag->high && tag->high <= PW_SAMPLE_LIMIT))
            return false;
    }
    for (uint32_t i = 0; i < size; i++) names += pack->names[i] == '\0';
    return names == count && pack->names[size - 1] == '\0';
}

static bool finite_and_ordered(float low, float middle, float high)
{
    return -INFINITY < low && low <= middle && middle <= high && high < INFINITY;
}

static bool read_bands(const pw_member *member, pw_pack *pack)
{
    uint32_t left = pw_last_node(member->network)->cols;
    for (const pw_band *band = member->bands; band < member->bands_end; band++) {
        if (!(band->count <= left && 0 < band->rate && band->rate <= 1 && finite_and_ordered(0, band->follow, 1) &&
              finite_and_ordered(band->low, band->rest, band->high) && finite_and_ordered(0, 0, band->gate) &&
              finite_and_ordered(band->least, 0, band->most)))
            return false;
        left -= band->count;
        if (band->follow > 0) pack->baselines += band->count;
    }
    return left == 0;
}

static bool filter_fits(const pw_member *member)
{
    if (!member->record->taps) return true;
    /* The sharpness of each tag follows the taps. */
    for (uint32_t i = 0; i < member->record->taps + member->record->width; i++)
        if (!finite_and_ordered(0, 0, member->taps[i])) return false;
    return member->taps[0] > 0;
}

static bool read_member(reader *from, pw_pack *pack)
{
    const pw_member_record *record = take(from, 1, sizeof *record);
    if (!record || record->taps > MAX_TAPS || !take(from, record->width, record->taps ? 8 : 4) ||
        !take(from, record->taps, 4) || !take(from, record->bands, sizeof(pw_band)) || !read_network(from, pack))
        return false;

    pw_member member;
    pw_member_view(&member, record);
    const pw_node *input = pw_nodes(member.network), *output = pw_last_node(member.network);
    if (record->width != input->cols || record->width > output->cols || !read_bands(&member, pack) ||
        !filter_fits(&member) || record->decimate < 1 || record->decimate > (MAX_WARM_UP + 1) / input->rows)
        return false;
    for (uint32_t i = 0; i < record->width; i++)
        if (member.tags[i] >= pack->model->tags) return false;

    uint32_t warm_up = input->rows * record->decimate - 1;
    if (warm_up > pack->warm_up) pack->warm_up = warm_up;
    from->outputs += output->cols;
    from->state_cells += (uint64_t)record->width * (input->rows + member.filter_rows) + output->cols;
    if (from->state_cells > MAX_WORKING_CELLS) return false;
    pack->member_bytes += pw_member_state_size(&member);
    return true;
}

static bool read_pipeline(reader *from, pw_pack *pack)
{
    const pw_model_record *model = pack->model = take(from, 1, sizeof *model);
    if (!model || model->tags < 1 || model->tags > MAX_TAGS || model->members < 1 || model->members > MAX_MEMBERS)
        return false;
    double period = pw_double(&model->period);
    if (!(pw_finite(period) && period >= 0) || !read_tags(from, pack)) return false;

    pack->members = (const pw_member_record *)from->next;
    for (uint32_t i = 0; i < model->members; i++)
        if (!read_member(from, pack)) return false;

    if (!(pack->fuse = read_network(from, pack))) return false;
    const pw_node *input = pw_nodes(pack->fuse);
    return input->rows == 1 && input->cols == from->outputs + model->tags &&
           pw_last_node(pack->fuse)->cols == 1 + 2 * model->tags &&
           from->state_cells + pack->scratch <= MAX_WORKING_CELLS;
}

/* These records come after the networks, which lets a vector load run past a layer's last weight. */
static bool read_judging(reader *from, pw_pack *pack)
{
    const pw_spot_record *spot = pack->spot = take(from, 1, sizeof *spot);
    return spot && take(from, spot->peaks, sizeof(float)) &&
           pw_spot_check(spot, pw_double(&spot->threshold), pw_double(&spot->seen), spot + 1, spot->peaks) &&
           (pack->alarm = take(from, 1, sizeof *pack->alarm)) != NULL && pw_alarm_check(pack->alarm);
}

static bool read_watch(reader *from, pw_pack *pack)
{
    if (!(pack->watch = take(from, 1, sizeof *pack->watch))) return false;
    uint64_t size = pw_watch_record_size(pack->watch, pack->model->tags);
    return size <= from->left && take(from, (uint32_t)size, 1) && pw_watch_check(pack);
}

/* The description, then a name and a content for each attachment. The core uses none of them. */
static bool skip_extras(reader *from)
{
    uint32_t size, blobs = 0;
    for (; from->left; blobs++)
        if (!take_blob(from, &size)) return false;
    return blobs % 2 == 1;
}

pw_status pw_pack_read(pw_pack *pack, const void *bytes, size_t size)
{
    if ((uintptr_t)bytes % 4) return PW_MISALIGNED;
    if (!bytes || size < sizeof(pw_head)) return PW_TRUNCATED;
    const pw_head *head = bytes;
    if (head->magic != MAGIC) return PW_WRONG_KIND;
    if (head->version > VERSION) return PW_TOO_NEW;
    if (size < head->size) return PW_TRUNCATED;
    if (head->version < 1 || size > head->size || size > MAX_BYTES || size % 4) return PW_MALFORMED;

    reader from = {(const uint8_t *)(head + 1), head->size - (uint32_t)sizeof *head, {0, 0}, 0, 0};
    memset(pack, 0, sizeof *pack);
    bool whole = read_pipeline(&from, pack) && read_judging(&from, pack) &&
                 (head->version < 2 || read_watch(&from, pack)) &&
                 (pack->self_test = take(&from, PW_SELF_TEST_SCORES, sizeof(float))) != NULL && skip_extras(&from);
    return whole ? PW_OK : PW_MALFORMED;
}
