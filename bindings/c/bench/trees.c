/* Binary trees: small blocks that die young, beside a tree of a million that stays. */
#include "common.h"

int main(void) {
    START();
    printf("%llu\n", (unsigned long long)binary_trees(19));
}
