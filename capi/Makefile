# Builds the C library and the ringbus command, and installs them:  make install PREFIX=DIR
#
# RUST_ARCHIVE and RINGBUS can name what cargo has built already, and then cargo is not run.

PREFIX ?= /usr/local
PROFILE ?= release
CARGO ?= cargo
OBJCOPY ?= objcopy
CARGO_TARGET_DIR ?= $(abspath ../target)
CFLAGS ?= -O2 -g

OUT := $(CARGO_TARGET_DIR)/$(if $(filter dev,$(PROFILE)),debug,$(PROFILE))
BUILD ?= $(OUT)/capi
BUILT_ARCHIVE := $(OUT)/libringbus_xatmi.a
RUST_ARCHIVE ?= $(BUILT_ARCHIVE)
RINGBUS ?= $(OUT)/ringbus

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' ../Cargo.toml)
NAME := libringbus-xatmi
SONAME := $(NAME).so.0
SYSTEM_LIBS := -lpthread -ldl -lm
HEADERS := $(wildcard include/*.h include/*/*.h)
OBJECTS := $(patsubst c/%.c,$(BUILD)/%.o,$(wildcard c/*.c))
CARGO_FLAGS := --locked --profile $(PROFILE) --target-dir '$(CARGO_TARGET_DIR)'
C_FLAGS := -std=gnu17 -D_GNU_SOURCE -Wall -Wextra -Werror -fPIC -Iinclude

# PostgreSQL's XA switch is built only where libpq's headers are installed.
POSTGRES := $(shell pkg-config --exists libpq 2>/dev/null && echo $(BUILD)/libringbus_postgres_xa.a)

# A relative PREFIX is taken from where make was run, not from this folder.
ROOT := $(if $(filter /%,$(firstword $(PREFIX))),,$(PWD)/)$(PREFIX)
TO := $(DESTDIR)$(ROOT)
SPACE := $() $()

# One program is all of these commands.
TOOLS := mkfldhdr32 mkfldhdr fdlc ud32 tmloadcf tmboot tmshutdown
TOOL := libexec/ringbus/tool

.PHONY: all library install install-library bench clean FORCE
.DELETE_ON_ERROR:

all: library $(RINGBUS)

library: $(BUILD)/$(SONAME) $(BUILD)/$(NAME).a $(BUILD)/tool $(BUILD)/libtmax-main.a $(BUILD)/sdl.o \
    $(POSTGRES)

ifeq ($(origin RUST_ARCHIVE),file)
# As an archive alone, so that it is optimised as a whole.
$(RUST_ARCHIVE): FORCE
	$(CARGO) rustc $(CARGO_FLAGS) -p ringbus-xatmi --lib --crate-type staticlib
endif

ifeq ($(origin RINGBUS),file)
$(RINGBUS): FORCE
	$(CARGO) build $(CARGO_FLAGS) -p ringbus-tools --bin ringbus
endif

$(BUILD)/%.o: c/%.c c/internal.h $(HEADERS)
	@mkdir -p $(@D)
	$(CC) $(C_FLAGS) $(CPPFLAGS) $(CFLAGS) -c $< -o $@

$(BUILD)/postgres/%.o: postgres/%.c $(wildcard postgres/*.h) $(HEADERS)
	@mkdir -p $(@D)
	$(CC) $(C_FLAGS) $$(pkg-config --cflags libpq) $(CPPFLAGS) $(CFLAGS) -c $< -o $@

$(BUILD)/libringbus_postgres_xa.a: $(patsubst %.c,$(BUILD)/%.o,$(wildcard postgres/*.c))
	$(AR) rcs $@ $^

$(BUILD)/$(SONAME): $(OBJECTS) $(RUST_ARCHIVE) exports.map
	$(CC) -shared $(CFLAGS) $(LDFLAGS) -o $@ $(OBJECTS) \
	    -Wl,--whole-archive $(RUST_ARCHIVE) -Wl,--no-whole-archive $(SYSTEM_LIBS) \
	    -Wl,-soname,$(SONAME),--version-script=exports.map,--gc-sections,-z,nodelete

# Without rustc's bitcode, which the plugin of an older LLVM would have ar and ld misread.
$(BUILD)/$(NAME).a: $(OBJECTS) $(RUST_ARCHIVE)
	$(OBJCOPY) --remove-section=.llvmbc --remove-section=.llvmcmd $(RUST_ARCHIVE) $@
	$(AR) rs $@ $(OBJECTS)

$(BUILD)/tool: c/tool/main.c $(BUILD)/$(NAME).a
	$(CC) -Wall -Wextra -Werror $(CFLAGS) $(LDFLAGS) -o $@ $^ $(SYSTEM_LIBS) -Wl,--gc-sections,-S

$(BUILD)/libtmax-main.a: $(BUILD)/tmax_main/main.o
	$(AR) rcs $@ $^

# Tmax's Makefiles link an object of this name, for its STRUCT buffers. It is empty.
$(BUILD)/sdl.o:
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) -c -x c /dev/null -o $@

install: install-library $(RINGBUS)
	install -m 755 $(RINGBUS) '$(TO)/bin/ringbus'

# All but the ringbus command.
install-library: library
	for header in $(HEADERS); do install -D -m 644 $$header '$(TO)'/$$header || exit; done
	install -d '$(TO)/bin' '$(TO)/lib/pkgconfig'
	install -m 644 $(BUILD)/$(NAME).a '$(TO)/lib'
	install -m 755 $(BUILD)/$(SONAME) '$(TO)/lib/$(NAME).so.$(VERSION)'
	ln -sf $(NAME).so.$(VERSION) '$(TO)/lib/$(SONAME)'
	ln -sf $(SONAME) '$(TO)/lib/$(NAME).so'
	sed -e 's|@PREFIX@|$(subst $(SPACE),\\ ,$(subst &,\&,$(ROOT)))|' -e 's|@VERSION@|$(VERSION)|' \
	    -e 's|@SYSTEM_LIBS@|$(SYSTEM_LIBS)|' ringbus-xatmi.pc.in > $(BUILD)/ringbus-xatmi.pc
	install -m 644 $(BUILD)/ringbus-xatmi.pc '$(TO)/lib/pkgconfig'
	for name in server client tms; do install -m 755 build.sh '$(TO)/bin'/build$$name || exit; done
	install -D -m 755 $(BUILD)/tool '$(TO)/$(TOOL)'
	for name in $(TOOLS); do ln -sf ../$(TOOL) '$(TO)/bin'/$$name || exit; done
ifneq ($(POSTGRES),)
	install -m 644 $(POSTGRES) '$(TO)/lib'
	install -m 644 postgres/postgres.h '$(TO)/include/ringbus'
endif
	./install-vendor.sh '$(TO)' '$(ROOT)' '$(BUILD)'

# A hot tpcall beside the Rust call.
bench:
	$(CARGO) bench --locked --target-dir '$(CARGO_TARGET_DIR)' -p ringbus-xatmi --bench tpcall

clean:
	rm -rf $(BUILD)
