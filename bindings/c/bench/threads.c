/* Binary trees on two threads at once. */
#include "common.h"

static void *work(void *nodes) {
    *(uint64_t *)nodes = binary_trees(18);
    return NULL;
}

int main(void) {
    START();
    pthread_t other;
    uint64_t nodes[2];
    if (pthread_create(&other, NULL, work, &nodes[1]) != 0) {
        return 1;
    }
    work(&nodes[0]);
    pthread_join(other, NULL);
    printf("%llu\n", (unsigned long long)(nodes[0] + nodes[1]));
}
