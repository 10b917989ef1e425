# make install PREFIX=DIR [PLAN=NAME] [DESTDIR=DIR]
#
# PLAN is the plan of the precise API. The conservative collector is the same with any.

PREFIX ?= /usr/local
PLAN ?= generational
PROFILE ?= release
CARGO ?= cargo
CFLAGS ?= -O2 -g

TARGET := $(abspath $(or $(CARGO_TARGET_DIR),../../target))
BUILD ?= $(TARGET)/c
ARTIFACTS := $(TARGET)/$(if $(filter dev,$(PROFILE)),debug,$(PROFILE))
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' ../../Cargo.toml | head -1)
SONAME := libgleaner.so.$(basename $(VERSION))

WRAP_SOURCES := $(wildcard wrap/*.c)
WRAPS := $(shell sed -n 's/^WRAP.[^,]*, \([a-z_0-9]*\),.*/--wrap=\1/p' $(WRAP_SOURCES) | paste -sd,)

prefix := $(if $(filter /%,$(firstword $(PREFIX))),,$(CURDIR)/)$(PREFIX)
root := $(DESTDIR)$(prefix)

.PHONY: all library install uninstall clean

all: library $(BUILD)/libgleaner-wrap.a

# The library cannot be unloaded, as it leaves a signal handler and a key's destructor behind.
library:
	$(CARGO) rustc --package gleaner-c --lib --crate-type staticlib,cdylib --profile $(PROFILE) \
	    --no-default-features --features $(PLAN) -- -C link-arg=-Wl,-soname,$(SONAME),-z,nodelete

# One object, so that libraries later on the command line find every wrapper.
$(BUILD)/libgleaner-wrap.a: $(WRAP_SOURCES) wrap/hooks.h $(wildcard include/*.h)
	mkdir -p $(BUILD)
	$(CC) -std=gnu11 -Wall -Wextra $(CFLAGS) -fPIC -fno-plt -fno-builtin -Iinclude -r -nostdlib \
	    $(WRAP_SOURCES) -o $(BUILD)/wrap.o
	$(AR) rcs $@ $(BUILD)/wrap.o

install: all
	install -d '$(root)/include' '$(root)/lib/pkgconfig'
	install -m 644 include/*.h '$(root)/include'
	install -m 644 $(BUILD)/libgleaner-wrap.a '$(root)/lib'
	install -m 644 $(ARTIFACTS)/libgleaner_c.a '$(root)/lib/libgleaner.a'
	install -m 755 $(ARTIFACTS)/libgleaner_c.so '$(root)/lib/$(SONAME)'
	ln -sf $(SONAME) '$(root)/lib/libgleaner.so'
	for name in gleaner gleaner-wrap; do \
	    sed -e 's|@PREFIX@|$(subst $() ,\\ ,$(prefix))|' -e 's|@VERSION@|$(VERSION)|' \
	        -e 's|@PLAN@|$(PLAN)|' -e 's|@WRAPS@|$(WRAPS)|' pkgconfig/$$name.pc.in \
	        > '$(root)'/lib/pkgconfig/$$name.pc || exit; \
	done

uninstall:
	cd '$(root)' && rm -f $(wildcard include/*.h) lib/libgleaner.* lib/libgleaner-wrap.a \
	    lib/pkgconfig/gleaner.pc lib/pkgconfig/gleaner-wrap.pc

clean:
	rm -rf $(BUILD)
