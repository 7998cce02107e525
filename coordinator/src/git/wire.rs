//! The framing of git's smart protocol, and the two messages of a push.
//!
//! The server reads a push itself and gives git only the pack. That way the rules are checked by
//! the code that checks commits made through the API, and no hook has to be trusted to have run.

use tokio::io::{AsyncRead, AsyncReadExt};

use super::{RefChange, Sha};

const FLUSH: &[u8] = b"0000";
const MAX_PACKET_BYTES: usize = 65520;
/// Room for a mirror of some 100,000 refs.
const MAX_COMMAND_BYTES: u64 = 16 << 20;
const MAX_OPTIONS: usize = 256;

/// What a client asks for before it sends its pack.
#[derive(Debug, Default)]
pub struct PushRequest {
    pub changes: Vec<RefChange>,
    /// The values of `git push -o`.
    pub options: Vec<String>,
    capabilities: Vec<String>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadPush {
    #[error(
        "the push is not in git's protocol, or its list of refs is over {MAX_COMMAND_BYTES} bytes"
    )]
    Malformed,
    #[error("ref names and push options must be UTF-8")]
    NotUtf8,
    #[error("a push takes at most {MAX_OPTIONS} options")]
    TooManyOptions,
}

impl PushRequest {
    /// Reads up to the first byte of the pack.
    pub async fn read(body: &mut (dyn AsyncRead + Send + Unpin)) -> Result<Self, BadPush> {
        let mut body = body.take(MAX_COMMAND_BYTES);
        let mut request = Self::default();
        while let Some(line) = read_line(&mut body).await? {
            // A push from a shallow clone is fine if the server has the history that it lacks.
            if line.starts_with("shallow ") {
                continue;
            }
            let (command, capabilities) = line.split_once('\0').unwrap_or((&line, ""));
            request.capabilities.extend(capabilities.split_whitespace().map(str::to_owned));
            request.changes.push(parse_command(command).ok_or(BadPush::Malformed)?);
        }
        if request.asks_for("push-options") {
            while let Some(option) = read_line(&mut body).await? {
                if request.options.len() == MAX_OPTIONS {
                    return Err(BadPush::TooManyOptions);
                }
                request.options.push(option);
            }
        }
        Ok(request)
    }

    pub fn is_atomic(&self) -> bool {
        self.asks_for("atomic")
    }

    /// The answer: for each change why it was refused, if it was, and lines for the user to read.
    pub fn report(&self, refusals: &[Option<String>], messages: &[String]) -> Vec<u8> {
        let mut status = Vec::new();
        if self.asks_for("report-status") || self.asks_for("report-status-v2") {
            write_packet(&mut status, b"unpack ok\n");
            for (change, refusal) in self.changes.iter().zip(refusals) {
                let line = match refusal {
                    None => format!("ok {}", change.name),
                    Some(reason) => {
                        format!("ng {} {}", change.name, reason.replace(char::is_control, " "))
                    }
                };
                write_packet(&mut status, line.as_bytes());
            }
            status.extend_from_slice(FLUSH);
        }
        if !self.asks_for("side-band-64k") {
            return status;
        }
        // Control characters in a name or an error could drive the user's terminal.
        let text: String =
            messages.iter().map(|line| line.replace(char::is_control, " ") + "\n").collect();
        let mut answer = Vec::new();
        for (band, data) in [(2, text.as_bytes()), (1, &status)] {
            for chunk in data.chunks(MAX_PACKET_BYTES - 5) {
                write_packet(&mut answer, &[&[band], chunk].concat());
            }
        }
        answer.extend_from_slice(FLUSH);
        answer
    }

    fn asks_for(&self, capability: &str) -> bool {
        self.capabilities.iter().any(|asked| asked == capability)
    }
}

/// What precedes the list of refs in protocol version 0.
pub fn service_banner(service: &str) -> Vec<u8> {
    let mut banner = Vec::new();
    write_packet(&mut banner, format!("# service={service}\n").as_bytes());
    banner.extend_from_slice(FLUSH);
    banner
}

fn write_packet(out: &mut Vec<u8>, data: &[u8]) {
    let data = data.get(..MAX_PACKET_BYTES - 4).unwrap_or(data);
    out.extend_from_slice(format!("{:04x}", data.len() + 4).as_bytes());
    out.extend_from_slice(data);
}

/// `None` at a flush packet.
async fn read_line(body: &mut (impl AsyncRead + Unpin)) -> Result<Option<String>, BadPush> {
    let mut header = [0; 4];
    body.read_exact(&mut header).await.map_err(|_| BadPush::Malformed)?;
    if header == FLUSH {
        return Ok(None);
    }
    let length =
        str::from_utf8(&header).ok().and_then(|digits| usize::from_str_radix(digits, 16).ok());
    let mut line =
        vec![0; length.and_then(|length| length.checked_sub(4)).ok_or(BadPush::Malformed)?];
    body.read_exact(&mut line).await.map_err(|_| BadPush::Malformed)?;
    line.pop_if(|byte| *byte == b'\n');
    String::from_utf8(line).map(Some).map_err(|_| BadPush::NotUtf8)
}

fn parse_command(command: &str) -> Option<RefChange> {
    let mut parts = command.splitn(3, ' ');
    let mut sha = || parts.next().and_then(Sha::parse).map(|sha| (!sha.is_zero()).then_some(sha));
    let (old, new) = (sha()?, sha()?);
    Some(RefChange { name: parts.next()?.to_owned(), old, new })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packets(lines: &[&str]) -> Vec<u8> {
        let mut bytes = Vec::new();
        for line in lines {
            if line.is_empty() {
                bytes.extend_from_slice(FLUSH)
            } else {
                write_packet(&mut bytes, line.as_bytes())
            }
        }
        bytes
    }

    #[tokio::test]
    async fn a_push_is_read_up_to_its_pack() {
        let command = format!(
            "{} {} refs/heads/x\0 report-status push-options atomic",
            Sha::zero(),
            "a".repeat(40)
        );
        let bytes = [packets(&[&command, "", "ci.skip\n", ""]), b"PACK".to_vec()].concat();
        let mut body = bytes.as_slice();

        let request = PushRequest::read(&mut body).await.unwrap();

        assert_eq!(request.changes, [RefChange::branch("x", None, Sha::parse(&"a".repeat(40)))]);
        assert_eq!(request.options, ["ci.skip"]);
        assert!(request.is_atomic());
        assert_eq!(body, b"PACK");
        let report = request.report(&[Some("not\nyours".into())], &[]);
        assert_eq!(report, packets(&["unpack ok\n", "ng refs/heads/x not yours", ""]));
    }

    #[tokio::test]
    async fn anything_else_is_malformed() {
        for mut body in [&b""[..], b"00", b"zzzz", b"0003", b"ffffshort", &packets(&["a b c", ""])]
        {
            assert_eq!(PushRequest::read(&mut body).await.unwrap_err(), BadPush::Malformed);
        }
    }
}
