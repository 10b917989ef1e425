/* Functions of libc that resize or free a caller's buffer, with libc's own allocator. */
#include "hooks.h"

#include <argz.h>
#include <envz.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void *__real_malloc(size_t size);
ssize_t __real_getdelim(char **line, size_t *size, int delimiter, FILE *stream);

static void free_line(void *line) {
    free(*(char **)line);
}

/* Lets libc read into a buffer of its own, and copies the line into the caller's block. */
static ssize_t read_line(char **line, size_t *size, int delimiter, FILE *stream, const void *site) {
    if (!line || !size || !is_collected(*line)) {
        return __real_getdelim(line, size, delimiter, stream);
    }
    char *copy = NULL;
    size_t capacity = 0;
    volatile ssize_t length;
    pthread_cleanup_push(free_line, &copy);
    length = __real_getdelim(&copy, &capacity, delimiter, stream);
    if (length >= 0 && (size_t)length >= *size) {
        char *grown = gc_hook_reallocate(*line, capacity, site);
        if (grown) {
            *line = grown;
            *size = capacity;
        } else {
            length = -1;
        }
    }
    if (length >= 0) {
        memcpy(*line, copy, (size_t)length + 1);
    }
    pthread_cleanup_pop(1);
    return length;
}

WRAP(ssize_t, getline, (char **line, size_t *size, FILE *stream)) {
    return read_line(line, size, '\n', stream, SITE);
}

WRAP(ssize_t, getdelim, (char **line, size_t *size, int delimiter, FILE *stream)) {
    return read_line(line, size, delimiter, stream, SITE);
}

/* An optimised call of getline becomes one of this. */
WRAP(ssize_t, __getdelim, (char **line, size_t *size, int delimiter, FILE *stream)) {
    return read_line(line, size, delimiter, stream, SITE);
}

/* Moves a vector into libc's memory, with `entry`, which may point into it. */
static bool give_to_libc(char **vector, size_t length, char **entry) {
    if (!is_collected(*vector)) {
        return true;
    }
    char *copy = __real_malloc(length ? length : 1);
    if (!copy) {
        return false;
    }
    memcpy(copy, *vector, length);
    if (entry && *entry) {
        *entry = copy + (*entry - *vector);
    }
    gc_hook_free(*vector);
    *vector = copy;
    return true;
}

WRAP(error_t, argz_add, (char **argz, size_t *length, const char *text)) {
    return give_to_libc(argz, *length, NULL) ? __real_argz_add(argz, length, text) : ENOMEM;
}

WRAP(error_t, argz_add_sep, (char **argz, size_t *length, const char *text, int by)) {
    return give_to_libc(argz, *length, NULL) ? __real_argz_add_sep(argz, length, text, by) : ENOMEM;
}

WRAP(error_t, argz_append, (char **argz, size_t *length, const char *more, size_t size)) {
    return give_to_libc(argz, *length, NULL) ? __real_argz_append(argz, length, more, size) : ENOMEM;
}

WRAP(error_t, argz_insert, (char **argz, size_t *length, char *before, const char *text)) {
    bool moved = give_to_libc(argz, *length, &before);
    return moved ? __real_argz_insert(argz, length, before, text) : ENOMEM;
}

WRAP(error_t, argz_replace, (char **argz, size_t *length, const char *from, const char *to,
                             unsigned *count)) {
    bool moved = give_to_libc(argz, *length, NULL);
    return moved ? __real_argz_replace(argz, length, from, to, count) : ENOMEM;
}

WRAP(void, argz_delete, (char **argz, size_t *length, char *entry)) {
    /* libc frees a vector that becomes empty, and otherwise edits it in place. */
    if (entry && is_collected(*argz) && strlen(entry) + 1 == *length) {
        gc_hook_free(*argz);
        *argz = NULL;
        *length = 0;
    } else {
        __real_argz_delete(argz, length, entry);
    }
}

WRAP(error_t, envz_add, (char **envz, size_t *length, const char *name, const char *value)) {
    return give_to_libc(envz, *length, NULL) ? __real_envz_add(envz, length, name, value) : ENOMEM;
}

WRAP(error_t, envz_merge, (char **envz, size_t *length, const char *more, size_t size, int wins)) {
    bool moved = give_to_libc(envz, *length, NULL);
    return moved ? __real_envz_merge(envz, length, more, size, wins) : ENOMEM;
}

WRAP(void, envz_remove, (char **envz, size_t *length, const char *name)) {
    if (is_collected(*envz)) {
        __wrap_argz_delete(envz, length, envz_entry(*envz, *length, name));
    } else {
        __real_envz_remove(envz, length, name);
    }
}
