//! The `[serve]` table, and the services that answer a load in the demo and the simulator.

use std::net::{IpAddr, SocketAddr};
use std::time::SystemTime;

use serde_json::{Value, json};
use tidemark_apps::{
    Exchange, LoadSpec, Payload, Server, Service, ServiceSpec, SpecError, Step, Workload,
};

use super::load::read_headers;
use crate::reader::{Reader, Setting};

/// The services that answer the workloads, on their customary ports.
const SERVICES: [(u16, Service); 4] =
    [(7, Service::Echo), (9, Service::Discard), (19, Service::Source), (80, Service::Http)];
/// Each workload of a mix may have its own steps, which are served from this port on.
const FIRST_STEPS_PORT: u16 = 1000;

/// What a server offers.
#[derive(Default)]
pub struct Serve {
    pub services: Vec<ServiceSpec>,
    pub connections: Option<u32>,
    sends_date: bool,
    headers: Vec<(String, String)>,
    payload: Payload,
}

impl Serve {
    /// Reads the keys of `[serve]`. The service `steps` takes its steps from `load`.
    pub fn read(keys: &mut Reader, is_used: bool, load: &LoadSpec) -> Serve {
        let (mut services, verify): (Vec<ServiceSpec>, _) =
            (keys.list("listen"), keys.get("verify", false));
        services.iter_mut().for_each(|service| service.verify = verify);
        let steps = load.mix.iter().find_map(|entry| steps_of(&entry.workload));
        // One more than may be served is enough to have the list refused.
        for service in
            services.iter_mut().filter(|it| is_used && it.service == Service::Steps).take(257)
        {
            let advice = "give --config a file whose [[load.step]] tables have send and expect";
            match steps {
                Some(steps) => service.steps = steps.to_vec(),
                None => {
                    keys.refuse("listen", format!("there are no steps of bytes to play; {advice}"))
                }
            }
        }
        if is_used && let Err(error) = ServiceSpec::validate(&services) {
            keys.refuse(
                "listen",
                if error.field == "listen" { error.problem } else { error.to_string() },
            );
        }
        let serve = Serve {
            services,
            connections: keys.get("connections", None),
            sends_date: keys.get("date", false),
            headers: read_headers(keys),
            payload: keys.get("payload", Payload::Pattern),
        };
        if let Err(error) = Server::validate_headers(&serve.headers) {
            keys.refuse("header", error.problem);
        }
        if serve.headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("date"))
            && serve.sends_date
        {
            keys.refuse("date", "a header gives Date already; keep one of the two");
        }
        serve
    }

    /// The same, with the services that answer `load` and check what it would have checked.
    pub fn answering(self, load: &LoadSpec) -> Serve {
        let customary = SERVICES.map(|(port, service)| ServiceSpec::new(port, service));
        let played = (FIRST_STEPS_PORT..).zip(&load.mix).filter_map(|(port, entry)| {
            let mut service = ServiceSpec::new(port, Service::Steps);
            service.steps = steps_of(&entry.workload)?.to_vec();
            Some(service)
        });
        let mut services = Vec::from_iter(customary.into_iter().chain(played));
        services.iter_mut().for_each(|service| service.verify = load.verify);
        Serve { services, payload: load.payload, ..self }
    }

    /// One worker's server. `epoch` is the wall-clock time of the stack's zero.
    pub fn server(&self, epoch: SystemTime) -> Result<Server, SpecError> {
        let mut server = Server::new(&self.services)?;
        server.set_epoch(self.sends_date.then_some(epoch));
        server.set_headers(&self.headers)?;
        server.set_payload(self.payload);
        Ok(server)
    }
}

fn steps_of(workload: &Workload) -> Option<&[Step<Exchange>]> {
    if let Workload::ByteSteps(steps) = workload { Some(steps) } else { None }
}

/// Points each workload at its own service among those of [`Serve::answering`], on `server`.
pub fn aim_at(keys: &mut Reader, load: &mut LoadSpec, server: IpAddr) {
    for (steps_port, entry) in (FIRST_STEPS_PORT..).zip(&mut load.mix) {
        let port = match entry.workload {
            Workload::Send { .. } => 9,
            Workload::Recv { .. } => 19,
            Workload::Http(_) | Workload::HttpSteps(_) => 80,
            Workload::ByteSteps(_) => steps_port,
            _ => 7,
        };
        entry.targets = vec![SocketAddr::new(server, port)];
    }
    if let Err(error) = ServiceSpec::validate(&Serve::default().answering(load).services) {
        keys.refuse(error.field, error.problem);
    }
}

/// `PORT=SERVICE`.
impl Setting for ServiceSpec {
    fn parse(text: &str) -> Result<ServiceSpec, String> {
        let form = "expected a TCP port and a service, such as 7=echo or 80=http";
        let (port, service) = text.split_once('=').ok_or(form)?;
        let service = service.trim().parse().map_err(|error: SpecError| error.problem)?;
        Ok(ServiceSpec::new(port.trim().parse().map_err(|_| form)?, service))
    }

    fn show(&self) -> Value {
        json!(format!("{}={}", self.port, self.service))
    }
}
