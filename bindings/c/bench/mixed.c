/* Mixed sizes: records with text of 8 bytes to 64 KiB, of which one in eight replaces a kept one. */
#include "common.h"

enum { KEPT = 100000, RECORDS = 20000000 };

struct record {
    unsigned char *text;
    size_t length;
    uint64_t fields[];
};

static uint64_t next_random(void) {
    static uint64_t state = 88172645463325252u;
    state ^= state << 13;
    state ^= state >> 7;
    return state ^= state << 17;
}

/* Each doubling of the size is a little under half as likely. */
static size_t text_length(void) {
    uint64_t bits = next_random();
    size_t least = (size_t)8 << __builtin_ctzll(bits | 1 << 12);
    return least + (bits >> 32) % least;
}

int main(void) {
    START();
    struct record **kept = ALLOCATE(KEPT * sizeof *kept);
    uint64_t sum = 0;
    for (int i = 0; i < RECORDS; i++) {
        uint64_t bits = next_random();
        struct record *record = ALLOCATE(sizeof *record + bits % 24 * sizeof *record->fields);
        record->length = text_length();
        record->text = ALLOCATE_BYTES(record->length);
        memset(record->text, i, record->length);
        if ((bits >> 20) % 8 == 0) {
            struct record **place = &kept[(bits >> 32) % KEPT];
            sum += *place ? (*place)->text[(*place)->length - 1] : 0;
            *place = record;
        }
    }
    printf("%llu\n", (unsigned long long)sum);
}
