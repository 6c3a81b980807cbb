# The infrastructure of one tenant. terraform_data is a built-in placeholder: replace it with your
# service.

terraform {
  required_version = ">= 1.4"
  backend "local" {}
}

variable "input_file" {
  description = "Tenantry's TENANTRY_INPUT"
  type        = string
}

locals {
  input = jsondecode(file(var.input_file))
}

resource "terraform_data" "service" {
  input = {
    host       = "${local.input.tenant.slug}.tenants.example.com"
    network_id = local.input.dependencies.network.outputs.network_id
    release    = local.input.version
  }
}

output "tenantry" {
  value = {
    outputs = {
      url        = "https://${terraform_data.service.output.host}"
      network_id = terraform_data.service.output.network_id
      release    = terraform_data.service.output.release
    }
  }
}
