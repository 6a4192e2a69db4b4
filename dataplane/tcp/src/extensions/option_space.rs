//! Agreeing on room for more than 40 bytes of options: EDO (§5 of its draft), or Extended Options.
//!
//! Where both ends offer both, EDO is chosen: its segments look ordinary to a NIC or a NAT.

use tidemark_wire::extensions::EDO;
use tidemark_wire::options::Options;
use tidemark_wire::tcp::Writer;

use crate::Config;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OptionSpace {
    Plain,
    /// Our SYN offers whatever the settings have.
    Offered,
    /// Our SYN-ACK has EDO Supported, and the final ACK will decide.
    EdoChosen,
    /// Every segment has the Extension, but the server may not have seen it, and would then take an
    /// extended area for data.
    EdoUnconfirmed,
    Edo,
    /// Our SYN-ACK permits Extended Options, and the peer has yet to signal.
    Permitting,
    Extended,
}

fn signals_extended(config: &Config, options: &Options) -> bool {
    config.extended_options
        && (options.has_zero_offset() || options.signals(config.exids.extended_options))
}

impl OptionSpace {
    pub fn on_syn(self, config: &Config, options: &Options) -> OptionSpace {
        match self.on_syn_ack(config, options) {
            OptionSpace::EdoUnconfirmed => OptionSpace::EdoChosen,
            OptionSpace::Plain if self == OptionSpace::Offered && config.extended_options => {
                OptionSpace::Permitting
            }
            other => other,
        }
    }

    pub fn on_syn_ack(self, config: &Config, options: &Options) -> OptionSpace {
        match self {
            OptionSpace::Offered | OptionSpace::EdoChosen if config.edo && options.signals(EDO) => {
                OptionSpace::EdoUnconfirmed
            }
            OptionSpace::Offered | OptionSpace::Permitting if signals_extended(config, options) => {
                OptionSpace::Extended
            }
            OptionSpace::Extended => OptionSpace::Extended,
            _ => OptionSpace::Plain,
        }
    }

    pub fn on_final_ack(
        self,
        config: &Config,
        options: &Options,
        has_extension: bool,
    ) -> OptionSpace {
        match self {
            OptionSpace::EdoChosen if has_extension => OptionSpace::Edo,
            OptionSpace::EdoChosen => OptionSpace::Plain,
            other => other.on_syn_ack(config, options),
        }
    }

    #[inline(always)]
    pub fn write_syn(self, out: &mut Writer, config: &Config) {
        if config.edo && matches!(self, OptionSpace::Offered | OptionSpace::EdoChosen) {
            out.signal(EDO);
        }
        if config.extended_options
            && matches!(
                self,
                OptionSpace::Offered | OptionSpace::Permitting | OptionSpace::Extended
            )
        {
            out.signal(config.exids.extended_options);
        }
    }

    /// Whether a segment may have more than 40 bytes of options.
    pub fn is_open(self) -> bool {
        matches!(self, OptionSpace::Edo | OptionSpace::Extended)
    }
}
